"""Prints advice, tables and progress, and keeps a caller's text from steering the terminal."""

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Literal, NamedTuple, TextIO

if TYPE_CHECKING:
    from rich.console import Console
    from rich.text import Text

Tone = Literal["plain", "label", "good", "warning", "bad"]
_STYLES = {"plain": "", "label": "bold cyan", "good": "green", "warning": "yellow", "bad": "red"}


class Toned(NamedTuple):
    """Text that has a colour on a terminal."""

    text: str
    tone: Tone = "plain"


def say(*lines: str) -> None:
    """Prints advice to stderr, apart from the output, which may be piped to a file or to `eval`."""
    with suppress(OSError):  # the terminal may have been closed
        for line in lines:
            print(printable(line), file=sys.stderr)


def print_line(*pieces: str | Toned) -> None:
    if _takes_colour(sys.stdout):
        _console(sys.stdout).print(*map(_styled, pieces), sep="", soft_wrap=True)
    else:
        print(*(printable(_toned(piece).text) for piece in pieces), sep="", flush=True)


def print_table(
    lines: Sequence[Sequence[str | Toned]], alignments: str, width: int = sys.maxsize
) -> None:
    """Prints a heading line and its rows in columns. `alignments` has a < or a > for each.

    To fit a `width`, the longest text goes on in the next line. Nothing is ever cut.
    """
    from rich.table import Column, Table

    heading, *rows = lines
    columns = [
        Column(_styled(title), justify="right", no_wrap=True)
        if alignment == ">"
        else Column(_styled(title), overflow="fold")
        for title, alignment in zip(heading, alignments, strict=True)
    ]
    table = Table(*columns, box=None, pad_edge=False, header_style=_STYLES["label"])
    for row in rows:
        table.add_row(*map(_styled, row))
    _console(sys.stdout, width).print(table)


@contextmanager
def showing_progress(activity: str) -> Iterator[None]:
    """Shows a spinner and the time so far on a terminal. Elsewhere, it only says what goes on."""
    if not _is_terminal(sys.stderr):
        say(activity)
        yield
        return
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = (SpinnerColumn("line"), TextColumn(activity, markup=False), TimeElapsedColumn())
    console = _console(sys.stderr)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as progress:
        progress.add_task(activity, total=None)
        yield


def printable(text: str) -> str:
    """Escapes control characters, so that a caller's text cannot steer the terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def count_of(count: int, noun: str) -> str:
    """Returns "1 day" or "2 days"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def _toned(piece: str | Toned) -> Toned:
    return Toned(piece) if isinstance(piece, str) else piece


def _styled(piece: str | Toned) -> "Text":
    from rich.text import Text  # here, so that the other commands start without it

    text, tone = _toned(piece)
    return Text(printable(text), style=_STYLES[tone])


def _console(stream: TextIO, width: int | None = None) -> "Console":
    from rich.console import Console

    return Console(file=stream, width=width, color_system="auto" if _takes_colour(stream) else None)


def _takes_colour(stream: TextIO) -> bool:
    return _is_terminal(stream) and not os.environ.get("NO_COLOR")


def _is_terminal(stream: TextIO) -> bool:
    return stream.isatty() and os.environ.get("TERM") != "dumb"
