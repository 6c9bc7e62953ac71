"""Prints advice and tables, and keeps a caller's text from steering the terminal."""

import sys
from contextlib import suppress


def say(*lines: str) -> None:
    """Prints advice to stderr, apart from the output, which may be piped to a file or to `eval`."""
    with suppress(OSError):  # the terminal may have been closed
        for line in lines:
            print(printable(line), file=sys.stderr)


def print_table(lines: list[list[str]], alignments: str, width: int = sys.maxsize) -> None:
    """Prints a heading line and its rows in columns. `alignments` has a < or a > for each.

    To fit a `width`, the longest text goes on in the next line. Nothing is ever cut.
    """
    from rich.console import Console  # here, so that the other commands start without it
    from rich.table import Column, Table

    heading, *rows = lines
    columns = [
        Column(title, justify="right", no_wrap=True)
        if alignment == ">"
        else Column(title, overflow="fold")
        for title, alignment in zip(heading, alignments, strict=True)
    ]
    table = Table(*columns, box=None, pad_edge=False)
    for row in rows:
        table.add_row(*(printable(cell) for cell in row))
    # A name is never read as markup.
    Console(markup=False, emoji=False, highlight=False, width=width).print(table)


def printable(text: str) -> str:
    """Escapes control characters, so that a caller's text cannot steer the terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def count_of(count: int, noun: str) -> str:
    """Returns "1 day" or "2 days"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
