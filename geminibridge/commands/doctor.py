"""`geminibridge doctor`: checks the set-up, and prints a pass or a fix for each check."""

import asyncio
import platform
import re
import shlex
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

import psutil

from geminibridge.commands.live_checks import LiveChecks
from geminibridge.commands.running import ask
from geminibridge.commands.tool_facts import doubtful_models
from geminibridge.config.setup import Setup
from geminibridge.core.conversation import Json
from geminibridge.core.engine import Engine
from geminibridge.core.errors import BridgeError, SetupError
from geminibridge.core.provider import Upstream
from geminibridge.core.secrets import redacted
from geminibridge.logs import configure_logs
from geminibridge.providers.acp.pool import PooledProvider
from geminibridge.providers.google.cli import install
from geminibridge.providers.google.cli.provider import CliProvider
from geminibridge.server.admin.monitoring import readiness
from geminibridge.server.lifecycle import bind
from geminibridge.settings import BESIDE_OLLAMA
from geminibridge.system.files import is_exposed
from geminibridge.usage.stored_ledger import StoredLedger
from geminibridge.wiring.discovery import list_models, look_at
from geminibridge.wiring.engine import build_engine

_PRIVATE = re.compile(
    r"(projects/|project[_ ](?:number|id)[:=] ?|project=|project '?(?=\S*[\d-])|api_key:)[\w-]+"
    r"|[\w.+-]+@[a-z][\w-]*\.[\w.-]+"
)


class Finding(NamedTuple):
    topic: str
    text: str
    passed: bool = True


def _fix(topic: str, advice: object) -> Finding:
    return Finding(topic, str(advice), passed=False)


def run(load: Callable[[], Setup], *, live: bool, also: Sequence[str] = ()) -> int:
    async def report() -> int:
        fixes = 0
        async for topic, text, passed in _findings(load, stack, live=live, also=also):
            print(f"{'ok' if passed else 'FIX':<4} {topic}: {_fit_to_share(text)}", flush=True)
            fixes += not passed
        return min(fixes, 1)

    configure_logs("CRITICAL", None)
    with ExitStack() as stack:
        return asyncio.run(report())


async def _findings(
    load: Callable[[], Setup], stack: ExitStack, *, live: bool, also: Sequence[str]
) -> AsyncIterator[Finding]:
    yield Finding("Python", platform.python_version())  # an older one cannot install the package
    try:
        setup = load()
        for mistake in setup.snapshot.mistakes:
            yield _fix("Settings", mistake)
        if live:  # it writes the usage file
            setup.state.bridges.require_same_release()
        ledger = stack.enter_context(closing(StoredLedger(setup.state.usage_file)))
        engine = build_engine(setup, ledger)
    except SetupError as error:
        yield _fix("Settings", error)
        return
    status: Json | None = None
    try:
        if bridge := setup.running_bridge:
            status = ask(bridge, "GET", "/ui/api/status")
    except SetupError as error:
        yield _fix("Running bridge", error)
    for finding in (
        *_settings(setup),
        _token(setup),
        *_files(setup),
        *([_fix("Usage file", ledger.warning)] if ledger.warning else []),
        *_running(setup, status, already_shown=ledger.warning),
        *_aliases(engine),
        *(_fix("Models", doubt) for doubt in doubtful_models(setup).values()),
    ):
        yield finding
    try:
        for upstream in engine.router.chat_upstreams():
            yield await _credentials(engine, upstream, status)
            async for finding in _agent(setup, upstream):
                yield finding
        # With no bridge running, it is the answer that one would give.
        condition = status or readiness(engine)
        if condition["ready"] or condition["reason"] == "starting":
            yield Finding("Ready", "yes")
        else:
            yield _fix("Ready", f"no ({condition['reason']}). {condition['message']}")
        if url := setup.settings.ollama_url:
            yield await _ollama(url, engine)
        if live and setup.snapshot.mistakes:  # one may be a cap, or a proxy
            yield _fix("Live checks", "nothing was sent. Mend the settings first.")
        elif live:
            async for finding in _live(engine, also):
                yield finding
    finally:
        await engine.close()


def _settings(setup: Setup) -> list[Finding]:
    notes = [setup.files_read, *setup.snapshot.passed_over]
    if held := setup.undecided():
        notes.append(
            f"this folder is not trusted, so it does not set {', '.join(held)}; "
            "`geminibridge trust` changes that"
        )
    fixes = [_fix("Settings", each) for each in setup.snapshot.warnings]
    return [*(Finding("Settings", each) for each in notes), *fixes]


def _token(setup: Setup) -> Finding:
    try:
        setup.state.token.ensure()
        setup.state.clients.all()
    except SetupError as error:
        return _fix("Token", error)
    origin = "BEARER_TOKEN" if setup.state.token.is_configured else "generated"
    return Finding("Token", f"{origin}; `geminibridge token` prints it")


def _files(setup: Setup) -> Iterator[Finding]:
    state = setup.state
    private = {state.home, *state.home.iterdir(), *(each / ".env" for each in setup.folders)}
    private |= set(state.log_folder.glob("geminibridge-*"))
    exposed = sorted(p for p in private - {setup.routes_path} if p.exists() and is_exposed(p))
    for path in exposed:
        yield _fix(
            "File modes", f"other users can open it. Run: chmod go= {shlex.quote(str(path))}"
        )
    if platform.system() == "Windows":
        yield Finding("File modes", f"not checked on Windows. Keep {state.home} in your profile")
    elif not exposed:
        yield Finding("File modes", f"{state.home} and the .env files are owner-only")


def _running(setup: Setup, status: Json | None, already_shown: str | None) -> Iterator[Finding]:
    if not (bridge := setup.running_bridge):
        yield _port(setup)
    elif status:
        yield Finding("Port", f"a bridge is running on {bridge.port}")
        yield Finding("Running bridge", status["settings_files"])
        yield from (_fix("Running bridge", e) for e in status["warnings"] if e != already_shown)


def _port(setup: Setup) -> Finding:
    port = urlsplit(setup.bridge_url).port
    try:
        bind(setup.settings.model_copy(update={"port": port})).close()
    except SetupError as error:
        with suppress(psutil.Error):
            for held in psutil.net_connections("tcp"):
                if held.status == psutil.CONN_LISTEN and held.laddr[1:] == (port,) and held.pid:
                    holder = f"{psutil.Process(held.pid).name()} (process {held.pid})"
                    return _fix(
                        "Port", f"{holder} holds {port}. Stop it, or set PORT. {BESIDE_OLLAMA}."
                    )
        return _fix("Port", error)
    return Finding("Port", f"{port} is free")


def _aliases(engine: Engine) -> list[Finding]:
    names_of: dict[str, list[str]] = {}
    for route in engine.router.listed():
        for target in route.targets:
            if target.facts.retired:
                names_of.setdefault(target.model, []).append(route.name)
    advice = "Name a current one in PRO_MODEL, FLASH_MODEL or geminibridge.toml."
    return [
        _fix("Models", f"{model} is retired, and is the target of {', '.join(names)}. {advice}")
        for model, names in names_of.items()
    ] or [Finding("Models", "no name points at a retired model")]


async def _credentials(engine: Engine, upstream: Upstream, status: Json | None) -> Finding:
    topic, ring = f"Credentials ({upstream.name})", upstream.provider.ring
    if (problem := upstream.provider.readiness()) and problem.reason == "no_credentials":
        return _fix(topic, problem.advice)
    if status:
        refused = [each["key"] for each in status["keys"] if each["state"] == "refused"]
    else:
        await look_at(engine, upstream)
        refused = [key.label for key in filter(ring.is_refused, ring.keys())]
    if labels := [key.label for key in ring.keys() if key.label in refused]:  # noqa: SIM118
        return _fix(topic, f"the upstream refused {', '.join(labels)}. Correct it.")
    return Finding(topic, "found")


async def _agent(setup: Setup, upstream: Upstream) -> AsyncIterator[Finding]:
    provider = upstream.provider
    if not isinstance(provider, PooledProvider):
        return
    topic = f"Agent ({upstream.name})"
    try:
        if upstream.serves_catalog:
            topic = "Node"
            yield Finding(topic, (await install.find_node())[1])
            topic = "Gemini CLI"
        async with provider.pool.lease():
            pass
    except (SetupError, BridgeError) as error:
        yield _fix(topic, str(error).removesuffix(" Run `geminibridge doctor`."))
        return
    text = "starts"
    if upstream.serves_catalog:
        script = install.find_cli(setup.settings.gemini_cli_path, setup.state.cli_folder)
        text = f"{(script and install.version_of(script)) or 'an unknown version'} at {script}"
    yield Finding(
        topic, text + (" passed its self-test" if isinstance(provider, CliProvider) else "")
    )


async def _ollama(url: str, engine: Engine) -> Finding:
    try:
        async with asyncio.timeout(20):
            models = await list_models(engine, engine.router.upstreams["ollama"])
    except (BridgeError, TimeoutError):
        place = url.partition("://")[2]
        return _fix("Ollama", f"none answers at {url}. Start it with OLLAMA_HOST={place}.")
    return Finding("Ollama", f"{len(models)} models at {url}")


async def _live(engine: Engine, also: Sequence[str]) -> AsyncIterator[Finding]:
    live = LiveChecks(engine, also)
    yield Finding("Cost", live.forecast())
    outcomes = {name: asyncio.create_task(live.outcome(name)) for name in live.checks}
    for name, outcome in outcomes.items():
        yield Finding(name, *await outcome)
    await engine.drain()


def _fit_to_share(text: str) -> str:
    """Hides private names, such as projects and accounts, in a line."""
    if len(home := str(Path.home())) > 1:
        text = re.sub(re.escape(home) + r"(?=[/\\])", "~", text)
    return _PRIVATE.sub(r"\1[hidden]", redacted(text))
