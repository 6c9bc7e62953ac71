"""A notification reaches a real daemon, on a virtual screen."""

import json
import shutil
import subprocess
from contextlib import ExitStack

import pytest
from PIL import ImageGrab

from tests.clients.programs import EDITORS
from tests.support.bridge import eventually, sealed_environment
from tests.support.upstream import BAD_KEY


@pytest.fixture
def desktop(tmp_path):
    """The variables of a session that has a screen, a bus and dunst."""
    assert shutil.which("dunst"), "Install the packages dunst and dbus."
    environment = sealed_environment(tmp_path / "desktop")
    with ExitStack() as stack:

        def start(*command):
            process = subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)
            stack.enter_context(process)
            stack.callback(process.terminate)
            return process

        screen = start(EDITORS / "bin/Xvfb", "-displayfd", "1", "-screen", "0", "800x300x24")
        environment["DISPLAY"] = f":{int(screen.stdout.readline())}"
        bus = start("dbus-daemon", "--session", "--print-address")
        environment["DBUS_SESSION_BUS_ADDRESS"] = bus.stdout.readline().strip()
        start("dunst")
        yield environment


def dunstctl(desktop, *arguments):
    return subprocess.run(
        ["dunstctl", *arguments], env=desktop, capture_output=True, text=True, check=False
    ).stdout.strip()


@pytest.mark.parametrize(("setting", "shown"), [(None, "1"), ("false", "0")])
def test_a_refused_key_is_shown(desktop, direct_bridge, upstream, tmp_path, setting, shown):
    eventually(lambda: dunstctl(desktop, "count", "displayed") == "0")
    bus = desktop["DBUS_SESSION_BUS_ADDRESS"]
    bridge = direct_bridge(NOTIFY_DESKTOP=setting, DBUS_SESSION_BUS_ADDRESS=bus)
    upstream.always = BAD_KEY
    bridge.chat()
    bridge.stop()
    assert dunstctl(desktop, "count", "displayed") == shown
    screen = ImageGrab.grab(xdisplay=desktop["DISPLAY"])
    screen.save(tmp_path / "screen.png")
    assert (screen.getbbox() is not None) == (shown == "1")
    if shown == "1":
        dunstctl(desktop, "close-all")
        [[notice]] = json.loads(dunstctl(desktop, "history"))["data"]
        assert notice["summary"]["data"] == "A key was refused"
        assert "GEMINI_API_KEY" in notice["body"]["data"]
