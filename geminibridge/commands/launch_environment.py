"""The environment that a launched tool gets: the user's, less every way past the bridge."""

import os
import re
from collections.abc import Mapping, Sequence
from urllib.parse import urlsplit

from geminibridge.config.setup import Setup

# With one of these, an SDK or the Gemini CLI would go to Google directly.
_BYPASS_VARIABLES = (
    "GOOGLE_GENAI_USE_VERTEXAI",
    "GOOGLE_GENAI_USE_ENTERPRISE",
    "GOOGLE_GENAI_USE_GCA",
    "GOOGLE_VERTEX_BASE_URL",
)
_LOOPBACK_HOSTS = ("localhost", "127.0.0.1", "::1")
_SHORTEST_KEY = 16  # a shorter value, such as "none", may be another variable's by chance


def build_tool_environment(
    setups: Sequence[Setup], variables: Mapping[str, str], bridge_url: str, pattern_to_remove: str
) -> dict[str, str]:
    """Returns this process's environment with the tool's variables, and no secret of the setups."""
    secret_names = {name for setup in setups for name in setup.secret_names}
    secrets = _secret_values(setups, secret_names)
    environment = {}
    for name, value in os.environ.items():
        is_bypass = name in _BYPASS_VARIABLES or re.fullmatch(pattern_to_remove, name)
        # A key is often exported again under the name that another SDK reads.
        is_copy_of_secret = len(value) >= _SHORTEST_KEY and value.strip() in secrets
        is_secret = name in (*secret_names, "GEMINI_API_KEY_COMMAND") or is_copy_of_secret
        if not (is_bypass or is_secret):
            environment[name] = value
    return environment | _proxy_exemptions(bridge_url) | dict(variables)


def _secret_values(setups: Sequence[Setup], secret_names: set[str]) -> set[str]:
    secrets: set[str] = set()
    for setup in setups:
        secrets.update(setup.snapshot.values(secret_names).values())
        for secret in (setup.state.token.current(), setup.state.url_key.current()):
            if secret:
                secrets.add(secret)
    return secrets


def _proxy_exemptions(bridge_url: str) -> dict[str, str]:
    """Adds this machine to the user's NO_PROXY, in both spellings, since programs differ."""
    users_list = f"{os.environ.get('NO_PROXY', '')},{os.environ.get('no_proxy', '')}"
    hosts = [host.strip() for host in users_list.split(",")]
    hosts += [*_LOOPBACK_HOSTS, urlsplit(bridge_url).hostname or ""]
    distinct_hosts = [host for host in dict.fromkeys(hosts) if host]
    # Most programs know "*" only as the whole value.
    value = "*" if "*" in distinct_hosts else ",".join(distinct_hosts)
    if os.name == "nt":  # where the two spellings are one variable
        return {"NO_PROXY": value}
    return {"NO_PROXY": value, "no_proxy": value}
