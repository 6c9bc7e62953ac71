"""Counts the lines of ordinary code that masking would change."""

import sys
import sysconfig
import time
from pathlib import Path

from geminibridge.detection.finder import find_secrets

SUFFIXES = {".py", ".js", ".mjs", ".ts", ".json", ".yaml", ".yml", ".toml", ".lock", ".cfg", ".md"}
SKIPPED = {"test", "tests", "idle_test", "site-packages", "__pycache__"}


def ordinary_files(folder):
    for path in sorted(Path(folder).rglob("*")):
        is_skipped = SKIPPED & set(path.relative_to(folder).parts)
        if path.suffix in SUFFIXES and path.is_file() and not is_skipped:
            yield path


def changed_lines(folder, find=find_secrets):
    """Returns how many lines there are, those that would change, and the seconds for a megabyte."""
    lines, changed, size, seconds = 0, set(), 0, 0
    for path in ordinary_files(folder):
        text = path.read_text("utf-8", "replace")
        began = time.perf_counter()
        findings = find(text)
        seconds += time.perf_counter() - began
        lines, size = lines + text.count("\n") + 1, size + len(text)
        for start, end, _ in findings:
            shown = text[max(start - 40, text.rfind("\n", 0, start) + 1) : start]
            changed.add((path, text.count("\n", 0, start) + 1, f"{shown}«{text[start:end][:50]}»"))
    return lines, sorted(changed), seconds / (size or 1) * 1e6


if __name__ == "__main__":
    for folder in sys.argv[1:] or [sysconfig.get_path("stdlib")]:
        lines, changed, speed = changed_lines(folder)
        for path, number, shown in changed:
            print(f"  {path.relative_to(folder)}:{number}: {shown.strip()}")
        print(f"{folder}: {len(changed)} of {lines:,} lines, at {speed * 1000:.0f} ms for 1 MB")
