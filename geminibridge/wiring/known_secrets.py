"""The secrets that the bridge knows before any request has shown them."""

from geminibridge.config.launch_secrets import LaunchSecrets
from geminibridge.config.setup import Setup
from geminibridge.core.caller import Caller
from geminibridge.core.secrets import MIN_KNOWN_LENGTH
from geminibridge.policy.masking.step import KnownValuesOf


def build_known_values(setup: Setup) -> KnownValuesOf:
    launch_secrets = LaunchSecrets()

    async def known_values(caller: Caller) -> frozenset[str]:
        values = frozenset(own_secrets(setup))
        return values | await launch_secrets.of(caller.launch) if caller.launch else values

    return known_values


def own_secrets(setup: Setup) -> list[str]:
    """Returns the bridge's own secrets. Clients' tokens are recognised by their shape."""
    state = setup.state
    secrets = [state.token.current(), state.url_key.current(), state.mask_key.loaded]
    secrets += setup.snapshot.values(setup.secret_names).values()
    return [secret for secret in secrets if secret and len(secret) >= MIN_KNOWN_LENGTH]
