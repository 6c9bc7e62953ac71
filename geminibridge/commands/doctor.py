"""`geminibridge doctor`: runs the checks in order, and prints a line for each."""

import asyncio
import platform
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass

from geminibridge.commands import doctor_local, doctor_upstreams
from geminibridge.commands.bridge_api import call_as_owner
from geminibridge.commands.doctor_finding import Finding, fix, ok
from geminibridge.commands.doctor_live import run_live_checks
from geminibridge.commands.model_names import unlisted_model_warnings
from geminibridge.commands.output import print_line
from geminibridge.commands.shared import load_setup_quietly
from geminibridge.config.setup import Setup
from geminibridge.core.conversation import Json
from geminibridge.core.errors import SetupError
from geminibridge.engine.engine import Engine
from geminibridge.logs import configure_logs
from geminibridge.state.stored_ledger import StoredLedger
from geminibridge.wiring.engine import build_engine, build_ownership, start_key_command


@dataclass(frozen=True)
class DoctorOptions:
    port: str | None
    live: bool  # whether to send real requests
    extra_abilities: Sequence[str]  # the costlier ones to try too


def run(options: DoctorOptions) -> int:
    """Prints the report, and returns the exit status: 1 if anything needs a fix."""
    configure_logs("CRITICAL", None)
    with ExitStack() as cleanup:  # the ledger must outlive the event loop's last task
        return asyncio.run(_print_findings(_check_all(options, cleanup)))


async def _print_findings(findings: AsyncIterator[Finding]) -> int:
    exit_status = 0
    async for finding in findings:
        print_line(*finding.to_line())
        if not finding.passed:
            exit_status = 1
    return exit_status


async def _check_all(options: DoctorOptions, cleanup: ExitStack) -> AsyncIterator[Finding]:
    yield ok("Python", platform.python_version())  # an older one cannot install the package
    try:
        setup = load_setup_quietly(options.port)
        for mistake in setup.snapshot.mistakes:
            yield fix("Settings", mistake)
        if options.live:  # it writes the usage file
            setup.state.bridges.require_same_release()
        ledger = cleanup.enter_context(closing(StoredLedger(setup.state.usage_file)))
        engine = build_engine(setup, ledger)
    except SetupError as error:
        yield fix("Settings", error)
        return

    await start_key_command(setup, engine)
    bridge_status: Json | None = None
    try:
        if bridge := setup.running_bridge:
            bridge_status = call_as_owner(bridge, "GET", "/ui/api/status")
    except SetupError as error:
        yield fix("Running bridge", error)

    for finding in _check_without_network(setup, engine, bridge_status, ledger.warning):
        yield finding
    try:
        async for finding in doctor_upstreams.check_upstreams(setup, engine, bridge_status):
            yield finding
        if options.live and setup.snapshot.mistakes:  # one may be a cap, or a proxy
            yield fix("Live checks", "nothing was sent. Mend the settings first.")
        elif options.live:
            ownership = build_ownership(setup, engine.router)
            async for finding in run_live_checks(engine, ownership, options.extra_abilities):
                yield finding
    finally:
        await engine.close()


def _check_without_network(
    setup: Setup, engine: Engine, bridge_status: Json | None, ledger_warning: str | None
) -> Iterator[Finding]:
    yield from doctor_local.check_settings(setup)
    yield doctor_local.check_token(setup.state)
    yield from doctor_local.check_file_modes(setup)
    if ledger_warning:
        yield fix("Usage file", ledger_warning)
    bridge = setup.running_bridge
    if not bridge:
        yield doctor_local.check_port(setup)
    elif bridge_status:
        yield ok("Port", f"a bridge is running on {bridge.port}")
        yield ok("Running bridge", bridge_status["settings_files"])
        for warning in bridge_status["warnings"]:
            if warning != ledger_warning:  # that one has a line already
                yield fix("Running bridge", warning)
    yield from doctor_upstreams.check_for_retired_models(engine.router)
    for warning in unlisted_model_warnings(setup).values():
        yield fix("Models", warning)
