"""`geminibridge serve`: starts the bridge and runs it until it is stopped."""

import asyncio
import gc
import sys
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path

from geminibridge import __version__
from geminibridge.commands import first_start, shell
from geminibridge.commands.launch_bridge import stop_when_unneeded
from geminibridge.commands.route_notices import tell_of_start
from geminibridge.config.live_settings import LiveSettings
from geminibridge.config.routes_file import RoutesFile
from geminibridge.config.setup import Setup
from geminibridge.core.background import start_supervised
from geminibridge.core.cancellation import end_other_tasks
from geminibridge.core.events import Usage
from geminibridge.core.log import log
from geminibridge.core.notes import Notes
from geminibridge.engine.engine import Engine
from geminibridge.logs import DailyFile, configure_logs
from geminibridge.server import serving
from geminibridge.server.listener import ServerConfig, bind
from geminibridge.settings import GOOGLE_VARIABLES
from geminibridge.state.note_file import SealedNoteFile
from geminibridge.state.stored_ledger import DemoLedger, StoredLedger
from geminibridge.system.memory import keep_freed_memory
from geminibridge.system.programs import find_program
from geminibridge.wiring.app import build_app
from geminibridge.wiring.discovery import build_discovery
from geminibridge.wiring.engine import apply_settings, build_engine, start_key_command
from geminibridge.wiring.notifications import notifying
from geminibridge.wiring.probing import watch_upstreams


def run(setup: Setup, *, demo: bool, for_launches: bool = False) -> None:
    """Serves until stopped. A bridge `for_launches` also stops when its last launch ends."""
    with bind(setup.settings) as listener:
        if not setup.settings.port:
            setup.override(PORT=str(listener.getsockname()[1]))
        if demo and setup.settings.backend not in ("cli", "gemini-api"):
            setup.override(BACKEND="cli")
        setup.state.bridges.require_same_release()  # the two would share the usage file
        settings = setup.settings
        config = ServerConfig(settings, listener)
        setup.state.token.ensure()
        log_file = DailyFile(setup.state.log_folder, settings.log_retention_days)
        configure_logs(settings.log_level, log_file)
        for warning in (*setup.snapshot.passed_over, *setup.snapshot.warnings):
            log.warning(warning)
        if not demo:
            first_start.offer_to_store_key(setup)
        with setup.state.bridges.record(
            settings, setup.state.log_folder, demo=demo, for_launches=for_launches
        ):
            asyncio.run(_serve(setup, config, demo=demo, for_launches=for_launches))


async def _serve(setup: Setup, config: ServerConfig, *, demo: bool, for_launches: bool) -> None:
    async with AsyncExitStack() as stack:
        ledger_class = DemoLedger if demo else StoredLedger
        ledger = ledger_class(setup.state.usage_file)
        stack.callback(ledger.close)
        note_file = SealedNoteFile(setup.state.note_file)
        stack.callback(note_file.flush)
        notes = Notes(None if demo else note_file)
        stack.push_async_callback(end_other_tasks)
        if demo:
            await _start_demo_upstream(setup, stack)
        engine = build_engine(setup, ledger, notes, demo=demo)
        routes = RoutesFile() if demo else setup.routes
        live = LiveSettings(setup, partial(apply_settings, engine, routes))
        app = build_app(setup, engine, demo=demo, live=live)

        def keep_running(name: str, loop: Callable[[], Awaitable[None]]) -> None:
            stack.callback(start_supervised(name, loop).cancel)

        await stack.enter_async_context(notifying(setup, engine, notes))
        keep_running("live_settings", live.follow)
        key_command = await start_key_command(setup, engine)
        keep_running("key_command", key_command.follow)
        engine.start()
        if not demo:
            discovery = build_discovery(setup, engine.router)
            keep_running("discovery", partial(discovery.run, engine))
            when_idle = setup.settings.discover_models
            keep_running("probing", partial(watch_upstreams, engine, when_idle=when_idle))
        provider = engine.router.defaults[0].provider
        if for_launches:
            stop = partial(stop_when_unneeded, setup.state, provider.start_phase)
            keep_running("stop_when_unneeded", stop)
        _print_greeting(setup, engine, demo=demo)
        keep_running("route_notices", partial(tell_of_start, provider))
        engine.router.default_route().first.facts.cost(Usage())  # loads the prices
        _tune_interpreter()
        await serving.serve(
            app,
            engine,
            config,
            setup.settings.shutdown_timeout,
            setup.state.bridges.is_asked_to_stop,
        )


def _tune_interpreter() -> None:
    """Keeps the allocator, the garbage collector and other threads from delaying requests."""
    keep_freed_memory()
    gc.freeze()  # the collector need not walk the imports again, in the middle of a request
    gc.set_threshold(20_000)  # the default runs it once in every request
    sys.setswitchinterval(0.001)  # while a thread parses, each step of a request waits so long


async def _start_demo_upstream(setup: Setup, stack: AsyncExitStack) -> None:
    """Serves the offline upstream until `stack` closes, and points the settings at it."""
    from geminibridge.demo import demo_upstream
    from geminibridge.system.loopback_server import serve_on_loopback

    url = await stack.enter_async_context(serve_on_loopback(demo_upstream))
    # An empty flag hides the user's own value, so that no real credential is even loaded.
    blank_values = dict.fromkeys([*GOOGLE_VARIABLES, "GEMINI_API_KEY_COMMAND"], "")
    demo_values = {"GEMINI_API_KEY": "demo", "GOOGLE_GEMINI_BASE_URL": url}
    setup.override(**(blank_values | demo_values))


def _print_greeting(setup: Setup, engine: Engine, *, demo: bool) -> None:
    url = setup.settings.url
    command = _bridge_command()
    is_only_bridge = [bridge.url for bridge in setup.state.bridges.all()] == [url]
    port_option = "" if is_only_bridge else f" --port {setup.settings.port}"
    # The token itself would stay in the terminal's history, or in a log.
    header = f'"Authorization: Bearer $({command} token)"'
    body = '{"model": "gemini", "messages": [{"role": "user", "content": "Hello"}]}'
    lines = [
        f"GeminiBridge {__version__} is listening on {url}",
        f"Settings: {setup.files_read}",
        "",
    ]
    if demo:
        lines += ["Demo mode: answers come from an offline stand-in, not from Gemini.", ""]
    problem = engine.readiness()
    if problem and problem.reason != "starting":
        lines += [problem.advice, ""]
    lines += [
        f"  {shell.post(f'{url}/v1/chat/completions', header, body)}",
        "",
        f"Ask a question:    {command} run Hello",
        f"Connect a client:  {command} connect{port_option}",
        f"Status page:       {command} ui{port_option}",
        "",
    ]
    print("\n".join(lines), flush=True)


def _bridge_command() -> str:
    """Returns the command that runs this program, which in a checkout is not on PATH."""
    if find_program("geminibridge"):
        return "geminibridge"
    script = find_program("geminibridge", Path(sys.executable).parent)
    return shell.command([script] if script else [sys.executable, "-m", "geminibridge"])
