"""Gives the masking step its key, and the secrets that the bridge knows beforehand."""

from geminibridge.config.launch_secrets import LaunchSecrets
from geminibridge.config.setup import Setup
from geminibridge.core.caller import Caller
from geminibridge.core.secrets import MIN_KNOWN_LENGTH
from geminibridge.policy.masking.step import MaskingStep


def build_masking(setup: Setup) -> MaskingStep:
    launch_secrets = LaunchSecrets()

    async def known_values(caller: Caller) -> frozenset[str]:
        values = frozenset(own_secrets(setup))
        return values | await launch_secrets.of(caller.launch) if caller.launch else values

    return MaskingStep(setup.state.mask_key, known_values)


def own_secrets(setup: Setup) -> list[str]:
    """Returns the bridge's own secrets. Clients' tokens are recognised by their shape."""
    state = setup.state
    secrets = [state.token.current(), state.url_key.current(), state.mask_key.loaded]
    secrets += setup.snapshot.values(setup.secret_names).values()
    return [secret for secret in secrets if secret and len(secret) >= MIN_KNOWN_LENGTH]
