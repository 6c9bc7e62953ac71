"""`geminibridge run`: asks a model once, or chats with it."""

import io
import re
import sys
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from geminibridge.commands import launch_bridge
from geminibridge.commands.launch_caps import read_local_caps
from geminibridge.commands.launch_summary import closing_line, find_outcome
from geminibridge.commands.output import printable, say
from geminibridge.commands.run_stream import Chat
from geminibridge.commands.shared import Demo, load_setup_quietly, model_option
from geminibridge.config.setup import Setup
from geminibridge.core.errors import SetupError
from geminibridge.state.client_settings import LaunchSettings
from geminibridge.system.text import decode
from geminibridge.vendors import DEFAULT_MODEL

CLIENT_NAME = "run"
_INPUT_MARK = ">>> "
_CHAT_HELP = "/clear starts afresh, and /bye or Ctrl-D ends. Ctrl-C stops an answer."
_CHAT_COMMAND = re.compile(r"/[a-z?]+")
app = typer.Typer()


@app.command(
    context_settings={"allow_extra_args": True},
    epilog="""\b
Examples:
  geminibridge run "Why is the sky blue?"
  git diff | geminibridge run "Write a commit message for this"
  geminibridge run --model gpt-4o""",
)
def run(
    context: typer.Context,
    prompt: Annotated[
        str | None, typer.Argument(help="Leave it out for a chat.", metavar="[PROMPT]")
    ] = None,
    model: Annotated[str, model_option("The model to ask.")] = DEFAULT_MODEL,
    demo: Demo = False,
) -> None:
    """Ask a model, or chat with it. What is piped in is added."""
    local = load_setup_quietly()
    is_typed = sys.stdin.isatty()
    is_chat = is_typed and prompt is None
    prompt = " ".join([prompt or "", *context.args]).strip()  # it need not be in quotes
    if not is_typed:
        piped = _read_piped_text(local.settings.max_body_bytes)
        prompt = "\n\n".join(text for text in (piped, prompt) if text.strip())
    if not (prompt or is_chat):
        raise SetupError('There is no prompt. Give one, as in `geminibridge run "Hello"`.')

    if model != DEFAULT_MODEL:
        _warn_if_unknown(local, model)

    caps = read_local_caps(local)
    settings = LaunchSettings(
        whole_history=True,
        folder=printable(str(Path.cwd())),
        daily_budget_usd=caps.daily,
        monthly_budget_usd=caps.monthly,
    )
    with launch_bridge.temporary_secret(local.state, CLIENT_NAME, settings) as secret:
        chat = Chat(
            lambda: launch_bridge.find_or_start(local, secret, model, demo=demo).bridge,
            secret,
            model,
        )
        if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
            sys.stdout.reconfigure(encoding="utf-8")  # a pipe's own may lack the answer's letters
        if is_chat:
            _hold_chat(chat)
        else:
            chat.ask(prompt)
        outcome = find_outcome(local.state, chat.bridge.url, secret)
        if is_chat or outcome.record.masked:
            say(closing_line(CLIENT_NAME, outcome))


def _warn_if_unknown(local: Setup, model: str) -> None:
    from geminibridge.commands import model_names  # it takes long to import

    if warning := model_names.unknown_model_warning(model_names.router_for(local), model):
        say(warning)


def _read_piped_text(max_bytes: int) -> str:
    raw = sys.stdin.buffer.read(max_bytes + 1)
    if len(raw) > max_bytes:
        raise SetupError(f"More than {max_bytes:,} bytes were piped in, which is MAX_BODY_BYTES.")
    try:
        text, _ = decode(raw)
    except ValueError:
        raise SetupError("What was piped in is not text. `run` takes text alone.") from None
    return text.removeprefix("\ufeff")


def _hold_chat(chat: Chat) -> None:
    with suppress(ImportError):  # Windows has none, and its console edits lines by itself
        import readline

        readline.parse_and_bind("set enable-bracketed-paste on")  # pasted lines are one message
    say(_CHAT_HELP)
    while (line := _read_line()) not in ("/bye", "/exit"):
        if line == "/clear":
            chat.messages = []
        elif _CHAT_COMMAND.fullmatch(line):
            say(_CHAT_HELP)
        elif line:
            try:
                chat.ask(line)
            except SetupError as error:
                say(error.message)
            except KeyboardInterrupt:
                say("Stopped.")


def _read_line() -> str:
    try:
        if sys.stdout.isatty():
            return input(_INPUT_MARK).strip()
        print(_INPUT_MARK, end="", file=sys.stderr, flush=True)
        return input().strip()
    except KeyboardInterrupt:  # it drops what was typed, and must not cost the conversation
        say("")
        return "/help"
    except EOFError:
        say("")
        return "/bye"
