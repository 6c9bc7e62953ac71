"""`geminibridge login`: the CLI's own sign-in, in a home that only the bridge uses."""

import asyncio
import os
import subprocess
import tempfile

from geminibridge.commands.output import showing_progress
from geminibridge.config.routes_file import AcpSpec
from geminibridge.config.setup import Setup
from geminibridge.logs import configure_logs
from geminibridge.system.processes import base_environment
from geminibridge.wiring.router import build_signed_in_cli

_DESKTOP_VARIABLES = (
    "TERM",
    "COLORTERM",
    "DISPLAY",
    "WAYLAND_DISPLAY",
    "XAUTHORITY",
    "XDG_RUNTIME_DIR",
    "DBUS_SESSION_BUS_ADDRESS",
    "BROWSER",
    "NO_BROWSER",
    "SSH_CONNECTION",
)
_TERMS = """\
Before you sign in: Google's FAQ for the Gemini CLI says that third-party software which reaches
its services through the CLI's sign-in breaks its terms, and that it may suspend or close the
account. It recommends a Google AI Studio or Vertex AI key instead. The bridge runs the unmodified
CLI and never reads its token, but Google does not say whether that is allowed. Other vendors'
subscriptions have such terms too. To use a key, set GEMINI_API_KEY and do not sign in.
"""


def run(setup: Setup) -> int:
    configure_logs("WARNING", None)
    cli = build_signed_in_cli(AcpSpec(), setup)
    print(_TERMS, flush=True)
    with showing_progress("Finding the Gemini CLI, or installing it."):
        asyncio.run(cli.prepare())
    print(
        "The Gemini CLI starts now. Sign in with a Code Assist Standard or Enterprise account, "
        "then type /quit.\nFree, AI Pro and Ultra accounts no longer work: they need a key.",
        flush=True,
    )
    desktop = {name: os.environ[name] for name in _DESKTOP_VARIABLES if name in os.environ}
    environment = base_environment() | desktop | cli.variables() | cli.home.set_up(cli.auth_method)
    with tempfile.TemporaryDirectory(dir=cli.home.folder) as empty_folder:
        subprocess.run(cli.command, cwd=empty_folder, env=environment, check=False)
    if not cli.is_signed_in():
        print("The sign-in did not finish. Run `geminibridge login` again.")
        return 1
    print("Signed in. Run `geminibridge config set BACKEND acp` to use it.")
    return 0
