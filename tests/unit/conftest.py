import asyncio

import pytest

from geminibridge.config.trust import Trust


@pytest.fixture(autouse=True)
def own_folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GEMINIBRIDGE_HOME", str(tmp_path / "state"))
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))


@pytest.fixture
def trusted(tmp_path):
    """The working folder's files count."""
    Trust(tmp_path / "state").decide(tmp_path, True)


@pytest.fixture
async def virtual_time(monkeypatch):
    """The event loop's clock moves only by jumping to its next timer, so load changes nothing."""
    loop, clock = asyncio.get_running_loop(), [0.0]
    select = loop._selector.select

    def jump(timeout):
        assert timeout is not None, "every task waits, and no timer is set"
        clock[0] += timeout
        return select(0)

    monkeypatch.setattr(loop, "time", lambda: clock[0])
    monkeypatch.setattr(loop._selector, "select", jump)
    yield loop.time
    monkeypatch.undo()
