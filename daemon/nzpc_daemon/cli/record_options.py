"""The arguments and the progress bar that `export`, `report` and `replay` share."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from nzpc_daemon.record.reader import Span

SourceArgument = Annotated[
    str, typer.Argument(metavar="CONFIG|RECORD", help="A record, or the config of the rig that keeps one.")
]
RunOption = Annotated[
    list[str] | None, typer.Option(metavar="N", help='Only this run, or "last". May be repeated.')
]
SinceOption = Annotated[
    str | None, typer.Option(metavar="TIME", help='From "2025-03-01 02:45", 02:45, or 8h ago (8h).')
]
UntilOption = Annotated[str | None, typer.Option(metavar="TIME", help="Up to this time.")]


@contextmanager
def progress_bar(title: str, spans: Sequence["Span"]) -> Iterator[Callable[[int], None]]:
    """Gives a function that counts ticks as done. Shown only on a terminal."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(title, total=sum(span.end - span.first for span in spans))
        yield lambda ticks: bar.advance(task, ticks)
