"""What a workbook's XML may hold, and what it may cost."""

import io
import tracemalloc
import zipfile

import pytest

from nzpc import DataError
from nzpc_daemon.data.sheet_size import QUICK_ELEMENTS
from nzpc_daemon.data.text import MAX_ROWS
from nzpc_daemon.data.workbook import MAX_ELEMENTS, read_workbook
from tests.daemon.data.logs import U, Y, assert_is_the_run, book, read


def with_rows(rows, strings="<si><t>time</t></si>", **parts):
    parts = {
        "xl/worksheets/sheet1.xml": f"<worksheet><sheetData>{rows}</sheetData></worksheet>",
        "xl/sharedStrings.xml": f"<sst>{strings}</sst>",
        **parts,
    }
    with (
        zipfile.ZipFile(io.BytesIO(book([]))) as empty,
        zipfile.ZipFile(content := io.BytesIO(), "w") as archive,
    ):
        for name, xml in ({name: empty.read(name) for name in empty.namelist()} | parts).items():
            archive.writestr(name, xml)
    return content.getvalue()


def the_run(after=""):
    names = '<c t="s"><v>0</v></c><c t="inlineStr"><is><t>T1</t></is></c><c t="str"><f>A9</f><v>Q1</v></c>'
    values = (f"<c><v>{10 * k}</v></c><c><v>{Y[k]}</v></c><c><v>{U[k]}</v></c>" for k in range(len(Y)))
    return "".join(f"<row>{cells}{after.format(n)}</row>" for n, cells in enumerate([names, *values], 1))


def test_empty_cells_at_the_far_edges_of_a_sheet_cost_nothing(tmp_path):
    content = with_rows(the_run('<c r="XFD{}" s="0"/>') + '<row r="1048576"><c r="A1048576" s="0"/></row>')
    assert len(read_workbook(content, [], []).content) < 20 * len(Y)
    assert_is_the_run(read(tmp_path, content))


def test_rich_text_is_joined_and_a_prefix_ignored(tmp_path):
    strings = "<si> <r><t>ti</t></r> <r><rPr><b/></rPr><t>me</t></r><rPh><t>taimu</t></rPh></si>"
    rows = the_run().replace("</", "[").replace("<", "<x:").replace("[", "</x:")
    assert read_workbook(with_rows(rows, strings), [], []).head(2) == [
        "time\tT1\tQ1\n",
        f"0\t{Y[0]}\t{U[0]}\n",
    ]


def test_a_message_counts_the_rows_that_a_sheet_leaves_out(tmp_path):
    rows = the_run().replace("<row>", '<row r="7">', 1).replace(f"<c><v>{Y[1]}", '<c t="e"><v>Err', 1)
    assert "on line 9" in read(tmp_path, with_rows(rows)).notes[0]


TOO_MUCH = {
    "limit of 500,000 rows": lambda: with_rows("<row><c><v>1</v></c></row>" * (MAX_ROWS + 1000)),
    "limit of 6,000,000 XML elements": lambda: with_rows("<c/>" * MAX_ELEMENTS),
    "more than 16,384 cells": lambda: with_rows(f"<row>{'<c/>' * 10**6}</row>"),
    "more than 1,000,000 characters": lambda: with_rows(
        "<row>" + '<c t="s"><v>0</v></c>' * 1000 + "</row>", f"<si><t>{'x' * 32_000}</t></si>"
    ),
    "100 MB as text": lambda: with_rows(
        the_run() + "".join(f'<row><c r="XFD{k}"><f>1</f><v>1</v></c></row>' for k in range(1000, 8000))
    ),
    "as text; delete the columns that hold long notes": lambda: with_rows(
        the_run() + '<row><c t="s"><v>0</v></c></row>' * 60_000, f"<si><t>{'é' * 1000}</t></si>"
    ),
    "before its cells": lambda: with_rows("", **{"xl/workbook.xml": f"<a>{'<b/>' * 10**6}</a>"}),
    "more than 20,000 parts": lambda: with_rows("", **dict.fromkeys(map(str, range(20_000)), "")),
    "nested too deeply": lambda: with_rows("<row>" * 10**6),
    "document type": lambda: with_rows(
        the_run(), **{"xl/styles.xml": '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>'}
    ),
}


@pytest.mark.parametrize("message", TOO_MUCH)
def test_too_much_is_refused_before_it_is_held(message):
    content = TOO_MUCH[message]()
    tracemalloc.start()
    try:
        with pytest.raises(DataError, match=message):
            read_workbook(content, ["T1"], [])
        assert tracemalloc.get_traced_memory()[1] < 3 * len(content) + 20e6
    finally:
        tracemalloc.stop()


def test_a_sheet_past_a_limit_is_refused_without_being_parsed():
    far = "".join(f'<row><c r="XFD{k}"><v>1</v></c></row>' for k in range(1000, 8000))
    with pytest.raises(DataError, match="100 MB as text"):
        read_workbook(with_rows(the_run() + "</broken>" + far, "<si></broken>"), ["T1"], [])


def test_a_sheet_past_a_limit_does_no_harm_beside_the_one_that_names_the_channels(tmp_path):
    far = "".join(f'<row><c r="XFD{k}"><v>1</v></c></row>' for k in range(1, 7000))
    other = {"xl/worksheets/sheet2.xml": f"<worksheet><sheetData>{far}</sheetData></worksheet>"}
    assert_is_the_run(read(tmp_path, with_rows(the_run(), **other)))


def test_neither_formatting_nor_empty_far_cells_count_as_text():
    bold = "<si><r><rPr>" + "<b/>" * 10_000 + "</rPr><t>K</t></r></si>"
    rows = "".join(
        f'<row><c t="s"><v>0</v></c><c r="XFD{k}"><f>A1</f><v></v></c></row>' for k in range(1, 7001)
    )
    assert read_workbook(with_rows(rows, bold), [], []).content == b"K\n" * 7000


def test_a_header_far_down_the_strings_does_not_delay_a_refusal():
    far = "".join(f'<row><c r="XFD{k}"><v>1</v></c></row>' for k in range(2, 7000))
    other = {"xl/worksheets/sheet2.xml": "<worksheet><row><c><v>1</v></c></row></worksheet>"}
    strings = "<si/>" * 2 * QUICK_ELEMENTS + "</broken>"
    content = with_rows('<row><c t="s"><v>2000000</v></c></row>' + far, strings, **other)
    with pytest.raises(DataError, match="100 MB as text"):
        read_workbook(content, ["T1"], [])


LARGE = {"xl/other.xml": "<a/>" * QUICK_ELEMENTS}
SPELLINGS = {  # of a row that stands for 16 kB of text, and whether the patterns know it
    '<row><c r="XFD1"><v>1</v></c><c r="AA1"><v>1</v></c></row>': True,
    '<c s="0" r="XFD1" t="inlineStr">\n<is><t>1</t></is></c><a-b:row/>': True,
    '<row><x:c t="s" s="0">\n <x:v>0</x:v>\n</x:c></row >': True,
    '<row><c r="&#88;FD1"><v>1</v></c></row>': False,
    '<row><c r="xfd1"><v>1</v></c></row>': False,
    "<row><c r = 'XFD1'><v>1</v></c></row>": False,
    '<row><c r="XFD1" note="a>b"><v>1</v></c></row>': False,
    '<row><c r="XFD1"><!-- --><v>1</v></c></row>': False,
    '<row><c r="XFD1"><t>1</t></c></row>': False,
    '<row><c r="XFD1"><v/><v>1</v></c></row>': False,
    '<row><c r="XFC1"/><c><v>1</v></c></row>': False,
    '<row><c t="&#115;"><v>0</v></c></row>': False,
    '<row><c t="s"><v>&#48;</v></c></row>': False,
    '<row><c t="s"><v><![CDATA[0]]></v></c></row>': False,
    '<row><c t="s"><f>A1</f><v>0</v></c></row>': False,
    '<row><c t="s"><is><t>0</t></is></c></row>': False,
}


@pytest.mark.parametrize("row", SPELLINGS)
def test_no_spelling_takes_a_large_workbook_past_a_limit_and_into_the_parser(row):
    strings = f"<si><t>{'x' * 16_382}</t></si>"
    assert len(read_workbook(with_rows(row, strings), [], []).content) > 16_382
    with pytest.raises(DataError, match="100 MB as text" if SPELLINGS[row] else "no spreadsheet wrote"):
        read_workbook(with_rows("</broken>" + row * 7000, strings, **LARGE), [], [])


def test_utf_16_is_read_only_in_a_small_workbook():
    sheet = {"xl/worksheets/sheet1.xml": f"<worksheet>{the_run()}</worksheet>".encode("utf-16")}
    assert read_workbook(with_rows("", **sheet), [], []).head(1) == ["time\tT1\tQ1\n"]
    with pytest.raises(DataError, match="no spreadsheet wrote"):
        read_workbook(with_rows("", **sheet, **LARGE), [], [])


@pytest.mark.parametrize(
    "cell",
    [
        '<c r="D{0}" s="0"/>',
        '<c r="D{0}" s="0" t="s" />',
        '<c r="D{0}" s="0" t="n"></c>',
        '<c r="D{0}" t="str"><f t="shared" si="0"/><v xml:space="preserve">a &amp; b </v></c>',
        '<c r="D{0}" s="0" t="n"><f aca="false">A1&gt;0</f><v>1E-3</v></c>',
        '<c r="D{0}" cm="1"><f>A1</f><v /></c>',
        '<c r="D{0}" t="inlineStr"><is><t xml:space="preserve">&#176;C</t></is></c>',
        '\n <x:c t="s" r="D{0}">\n  <x:v>0</x:v>\n </x:c>\n',
    ],
)
def test_a_large_workbook_may_have_the_cells_that_spreadsheets_write(cell):
    assert read_workbook(with_rows(the_run(cell), **LARGE), [], []).head(1)[0].startswith("time\tT1\tQ1")


def test_a_value_outside_any_cell_fills_none():
    content = with_rows('<row><c><v>1</v></c><v>2</v><c r="XFD1"/></row>')
    assert read_workbook(content, [], []).content == b"1\n"
