"""The few pieces of HTML that a report is made of. Each escapes all that it is given."""

import base64
from collections.abc import Iterable, Sequence
from html import escape
from typing import NamedTuple

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 75rem;
       margin: 0 auto; padding: 1rem 1.5rem 3rem }
h1 { margin-bottom: 0 } h2 { margin: 2rem 0 .3rem; border-bottom: 1px solid #ddd; font-size: 1.2rem }
p { color: #555; margin: .3rem 0 .6rem } img { width: 100%; min-width: 45rem } .wide { overflow-x: auto }
table { border-collapse: collapse; margin: .6rem 0; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .2rem 1.4rem .2rem 0; border-bottom: 1px solid #eee;
         white-space: nowrap }
td:last-child { white-space: normal; overflow-wrap: anywhere; min-width: 6rem }
dl { display: flex; flex-wrap: wrap; gap: .6rem } dl div { border: 1px solid #ddd; border-radius: 6px;
     padding: .5rem .9rem } dt { color: #555; font-size: .85rem } dd { margin: 0; font-size: 1.3rem }
pre { background: #f6f6f6; padding: .8rem; overflow-x: auto } summary { cursor: pointer }
.error { color: #c21f2a; font-weight: 600 } .warning { color: #9a6700 } .good { color: #1a7f37 }
h1, li { overflow-wrap: anywhere } #verdict h2 { margin-top: .6rem; border: 0; font-size: 1.4rem }
ul { margin: 0 0 1rem; padding-left: 1.2rem }
"""


class Line(NamedTuple):
    cells: Sequence[object]
    level: str = ""  # "warning" or "error" colours it


def document(title: str, parts: Iterable[str]) -> str:
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"{tag('title', title)}<style>{_STYLE}</style>"
    )
    body = "\n".join([tag("h1", title), *parts])
    return f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n'


def tag(name: str, text: object) -> str:
    return f"<{name}>{escape(f'{text:,}' if isinstance(text, int) else str(text))}</{name}>"


def image(png: bytes, description: str) -> str:
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return f'<div class="wide"><img alt="{escape(description)}" src="{source}"></div>'


def table(name: str, headings: Sequence[str], lines: Iterable[Line]) -> str:
    rows = ["<tr>" + "".join(tag("th", heading) for heading in headings) + "</tr>"]
    for cells, level in lines:
        rows.append(
            f'<tr class="{escape(str(level))}">' + "".join(tag("td", cell) for cell in cells) + "</tr>"
        )
    return f'<div class="wide"><table id="{escape(name)}">' + "\n".join(rows) + "</table></div>"


def figures(lines: Iterable[Line]) -> str:
    """Each line is a label and a value."""
    boxes = (
        f'<div class="{escape(c)}">{tag("dt", cells[0])}{tag("dd", cells[1])}</div>' for cells, c in lines
    )
    return f"<dl>{''.join(boxes)}</dl>"


def findings(lines: Sequence[tuple[str, str]]) -> str:
    """Each is a sentence and its level. The first is the headline."""
    (headline, gravest), *rest = lines
    items = "".join(f'<li class="{escape(level)}">{escape(sentence)}</li>' for sentence, level in rest)
    heading = f'<h2 class="{escape(gravest) or "good"}">{escape(headline)}</h2>'
    return f'<section id="verdict">{heading}<ul>{items}</ul></section>'


def folded(title: str, text: str) -> str:
    return f"<details>{tag('summary', title)}{tag('pre', text)}</details>"
