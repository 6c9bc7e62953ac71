"""Reads the README and docs/ as data."""

import re

from tests.support.programs import ROOT

PAGES = {path.stem: path for path in (ROOT / "README.md", *(ROOT / "docs").glob("*.md"))}


def page(name):
    return PAGES[name].read_text("utf-8")


def section(name, heading):
    return page(name).split(f"\n## {heading}\n")[1].split("\n## ")[0]


def rows(text):
    """A table's cells, without its head."""
    lines = [line for line in text.splitlines() if line.startswith("|")][2:]
    return [[cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1]] for line in lines]


def quoted(text):
    return set(re.findall(r"`([^`\n]+)`", text))


def examples(language):
    pattern = re.compile(f"^```{language}\n(.*?)^```", re.MULTILINE | re.DOTALL)
    return [code for name in sorted(PAGES) for code in pattern.findall(page(name))]
