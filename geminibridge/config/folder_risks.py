"""Finds the risky settings in a working folder's files, which may be a stranger's."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from geminibridge.core.keys import redacted

_SENDS = "sends your key and conversations to {}"
_TRUSTS = "trusts the certificate authorities in {}"
_EFFECTS = {
    "GEMINI_CLI_PATH": "runs the program {}",
    "GOOGLE_APPLICATION_CREDENTIALS": "signs in as {} says, which can run a program",
    "GEMINIBRIDGE_HOME": "takes its settings, its token and the Gemini CLI from {}",
    **dict.fromkeys(("GOOGLE_GEMINI_BASE_URL", "GOOGLE_VERTEX_BASE_URL"), _SENDS),
    **dict.fromkeys(("HTTPS_PROXY", "HTTP_PROXY"), "sends all requests through {}"),
    "GOOGLE_CLOUD_LOCATION": "puts {} into Google's address",
    "NO_PROXY": "goes around your proxy for {}",
    "OLLAMA_URL": "sends conversations to {}",
    **dict.fromkeys(("SSL_CERT_FILE", "SSL_CERT_DIR", "NODE_EXTRA_CA_CERTS"), _TRUSTS),
    **dict.fromkeys(("BEARER_TOKEN", "URL_KEY"), "lets in whoever knows this file's secret"),
    **dict.fromkeys(("TLS_CERT_FILE", "TLS_KEY_FILE"), "encrypts with the key in {}"),
    "ALLOW_REMOTE": "lets other machines connect",
    "HOST": "listens on {}",
    "ALLOWED_ORIGINS": "lets the web pages {} call the bridge",
    "ALLOWED_HOSTS": "answers to the names {}",
    "GEMINI_STORE_REQUESTS": "lets Google store your requests",
    **dict.fromkeys(("DAILY_BUDGET_USD", "MONTHLY_BUDGET_USD"), "sets your spending cap to {}"),
    **dict.fromkeys(
        ("RATE_LIMIT_MAX_REQUESTS", "RATE_LIMIT_WINDOW_SECONDS"), "changes the rate limit, to {}"
    ),
    "WEB_SEARCH": "lets callers search, at your cost",
    "GEMINI_SAFETY_THRESHOLD": "sets Google's safety filters to {}",
    "MAX_BODY_BYTES": "takes bodies of up to {} bytes",
    "LOG_DIR": "writes logs to {}",
}
_HARMLESS = {
    "HOST": r"127\.0\.0\.1|::1|localhost",
    "GOOGLE_CLOUD_LOCATION": r"[a-z0-9-]+",
    **dict.fromkeys(("ALLOW_REMOTE", "GEMINI_STORE_REQUESTS", "WEB_SEARCH"), r"false|0|no|off"),
    "RATE_LIMIT_MAX_REQUESTS": r"\d\d?|100",
    "RATE_LIMIT_WINDOW_SECONDS": r"60",
    "MAX_BODY_BYTES": r"\d{1,7}|33554432",
}
_PROVIDER_EFFECTS = {
    "command": "runs the program {}",
    "env": "hands that program the variables {}",
    "roots": "lets callers read the files under {}",
    "base_url": "sends conversations, and any key that it uses, to {}",
    "api_key_env": "uses the secret in {}",
    "google_auth": "sends your Google sign-in there",
    "location": "puts {} into Google's address",
}


@dataclass(frozen=True)
class Risk:
    name: str
    effect: str  # holds no secret and no control character
    value: str = field(repr=False)


def is_risky(name: str, value: str) -> bool:
    return name in _EFFECTS and not re.fullmatch(_HARMLESS.get(name, ""), value, re.IGNORECASE)


def risks_in_env(values: Mapping[str, str]) -> list[Risk]:
    return [_risk(n, _EFFECTS[n], value) for n, value in values.items() if is_risky(n, value)]


def risks_in_routes(text: str) -> list[Risk]:
    with suppress(tomllib.TOMLDecodeError):  # then nothing in it is obeyed
        return list(_risks_in_tables(tomllib.loads(text)))
    return []


def _risks_in_tables(document: dict[str, Any]) -> Iterator[Risk]:
    prices = dict.fromkeys(("prices", "search_price"), "sets a price that your spending caps go by")
    for section, effects in (
        ("providers", _PROVIDER_EFFECTS),
        ("aliases", prices),
        ("models", prices),
    ):
        tables = document.get(section)
        for name, table in tables.items() if isinstance(tables, dict) else ():
            for key, effect in effects.items():
                if isinstance(table, dict) and table.get(key, False) is not False:
                    yield _risk(f"{section}.{name}.{key}", effect, table[key])


def _risk(name: str, effect: str, value: object) -> Risk:
    shown = redacted(ascii(value), ())
    if "_PROXY" in name:
        shown = re.sub(r"(?<=')[^/']*@", "[redacted]@", shown)
    return Risk(ascii(name)[1:-1], effect.format(shown), str(value))
