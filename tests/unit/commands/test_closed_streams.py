"""pythonw, which runs the service on Windows, has no standard streams."""

import sys

import pytest

from geminibridge.commands import cli


@pytest.mark.parametrize("name", ["stdin", "stdout", "stderr"])
def test_a_missing_stream_is_never_taken_for_a_terminal(name, monkeypatch):
    monkeypatch.setattr(sys, name, None)
    cli._open_closed_streams()
    with getattr(sys, name) as stream:
        assert not stream.isatty()
