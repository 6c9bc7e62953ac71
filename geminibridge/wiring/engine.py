"""From the user's settings to an engine."""

from geminibridge.config.key_command import KeyCommand
from geminibridge.config.routes_file import RoutesFile
from geminibridge.config.setup import Setup
from geminibridge.config.snapshot import Snapshot
from geminibridge.core.caller import SpendLimits
from geminibridge.core.notes import Notes
from geminibridge.engine.budget import Budget
from geminibridge.engine.engine import Engine
from geminibridge.engine.ledger import Ledger
from geminibridge.engine.queue import SlotQueue
from geminibridge.policy.limits import Limits
from geminibridge.policy.routing import Router
from geminibridge.resources.ownership import ResourceOwnership
from geminibridge.settings import Settings
from geminibridge.state.echo_files import EchoFiles
from geminibridge.state.ownership import OwnershipFile
from geminibridge.wiring.known_secrets import build_known_values
from geminibridge.wiring.naming import build_naming, check_fallbacks
from geminibridge.wiring.pipeline import build_pipeline
from geminibridge.wiring.router import build_router


def build_engine(
    setup: Setup, ledger: Ledger | None = None, notes: Notes | None = None, *, demo: bool = False
) -> Engine:
    """Without a ledger and notes, it stores nothing."""
    echoes = EchoFiles(setup.state.echo_folder) if notes else None
    notes = notes or Notes()
    settings = setup.settings
    router = build_router(setup, notes, demo=demo)
    return Engine(
        router,
        build_pipeline(
            settings,
            build_ownership(setup, router),
            setup.state.mask_key,
            build_known_values(setup),
            notes,
            echoes,
        ),
        SlotQueue(settings.max_concurrent_requests, settings.queue_timeout),
        _limits(settings),
        Budget(_spend_limits(settings), ledger or Ledger()),
    )


async def start_key_command(setup: Setup, engine: Engine) -> KeyCommand:
    """Gets the key from GEMINI_API_KEY_COMMAND, if that is set, and again after a refusal."""
    key_command = KeyCommand(setup)
    for upstream in engine.router.upstreams.values():
        upstream.renew_key = key_command.renew
    await key_command.run_if_due()
    return key_command


def build_ownership(setup: Setup, router: Router) -> ResourceOwnership:
    return ResourceOwnership(router.direct, OwnershipFile(setup.state.ownership_file))


def apply_settings(engine: Engine, routes: RoutesFile, snapshot: Snapshot) -> None:
    """Gives a running engine new settings. If it raises, it has changed nothing."""
    naming = build_naming(snapshot.settings, routes)
    check_fallbacks(snapshot, naming, engine.router)
    engine.router.set_naming(naming)
    engine.limits = _limits(snapshot.settings)
    engine.budget.spend_limits = _spend_limits(snapshot.settings)


def _limits(settings: Settings) -> Limits:
    return Limits(
        history=settings.history_limits,
        silence=settings.gemini_cli_timeout,
        total=settings.request_timeout,
        may_search=settings.web_search,
        masks_secrets=settings.mask_secrets,
        wait=settings.upstream_wait,
        silence_setting="GEMINI_CLI_TIMEOUT",
    )


def _spend_limits(settings: Settings) -> SpendLimits:
    return SpendLimits(settings.daily_budget_usd, settings.monthly_budget_usd)
