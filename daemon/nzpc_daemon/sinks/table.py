"""A table of channels for a terminal of any width."""

from collections.abc import Iterator, Sequence

from rich import box
from rich.cells import cell_len
from rich.console import Console, ConsoleOptions
from rich.table import Table
from rich.text import Text

_ALWAYS = 2  # of the columns after the name


class ChannelTable:
    """No name or number is cut. The last columns give way to a long name, and then the name wraps.

    `columns` are the heading and the least width of each column after the name, the most useful first.
    """

    def __init__(self, columns: Sequence[tuple[str, int]]) -> None:
        self._columns = columns
        self._rows: list[list[Text]] = []

    def add(self, name: str, unit: str, *cells: Text | str) -> None:
        label = Text.assemble((name, "bold"), (f" {unit}" if unit else "", "dim"))
        texts = [Text(cell) if isinstance(cell, str) else cell for cell in cells]
        self._rows.append([label, *texts, *[Text()] * (len(self._columns) - len(cells))])

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> Iterator[Table]:
        columns = [("", 0), *self._columns]
        widths = [
            max(least, cell_len(heading), *(row[k].cell_len for row in self._rows))
            for k, (heading, least) in enumerate(columns)
        ]
        while len(widths) > 1 + _ALWAYS and sum(widths) + 2 * (len(widths) - 1) > options.max_width:
            widths.pop()
        table = Table(box=box.SIMPLE_HEAD, padding=(0, 0, 0, 1), pad_edge=False, show_edge=False)
        table.add_column(overflow="fold")
        for (heading, _), width in zip(self._columns, widths[1:], strict=False):
            table.add_column(heading, justify="right", min_width=width, no_wrap=True)
        for row in self._rows:
            table.add_row(*row[: len(widths)])
        yield table
