"""Every setting, declared once."""

import ipaddress
import re
import socket
from collections.abc import Iterator, Sequence
from contextlib import suppress
from contextvars import ContextVar
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr
from pydantic_settings import BaseSettings, PydanticBaseSettingsSource, SettingsConfigDict

from geminibridge.policy.limits import HistoryLimits
from geminibridge.system.files import typed_path
from geminibridge.vendors import GEMINI_ID, Threshold

STRONG_SECRET_LENGTH = 32
BESIDE_OLLAMA = (
    "To keep Ollama's models, restart Ollama with OLLAMA_HOST=127.0.0.1:11435, and run "
    "`geminibridge config set OLLAMA_URL http://127.0.0.1:11435`"
)
WHOLE_NUMBER_RULE = "must be a whole number, with no dot between the thousands"
URL_KEY_PATTERN = re.compile(r"[A-Za-z0-9_-]{24,}")
_PLACEHOLDER = re.compile(
    r"<.*>|x+|(secret|token|password|bearer.?token|secret.?token)"
    r"|.*(change.?(me|this)|replace.?(me|this)|placeholder|your.{0,20}(token|secret|key)"
    r"|(token|key).here).*",
    re.IGNORECASE,
)


@lru_cache(maxsize=32)
def is_this_machine(host: str) -> bool:
    """Says whether a name or an address means loopback, in any spelling."""
    with suppress(OSError, ValueError):
        host = socket.inet_ntoa(socket.inet_aton(host))  # spells out 127.1 and the like
    try:
        address = ipaddress.ip_address(host.removeprefix("::ffff:"))
    except ValueError:
        return host.rpartition(".")[2] == "localhost"
    return address.is_loopback or address.is_unspecified


def _parse_host(value: str) -> str:
    host = "127.0.0.1" if value.lower() == "localhost" else value.strip("[]")
    try:
        return str(ipaddress.ip_address(host))
    except ValueError:
        raise ValueError("must be an IP address, such as 127.0.0.1") from None


def _check_token(value: SecretStr) -> SecretStr:
    if _PLACEHOLDER.fullmatch(value.get_secret_value()):
        raise ValueError("is a placeholder. Remove it to have a token generated")
    if not re.fullmatch(r"[!-~]+", value.get_secret_value()):
        raise ValueError("must be printable ASCII with no spaces, to fit in a header")
    return value


def _check_url_key(value: SecretStr) -> SecretStr:
    if _PLACEHOLDER.fullmatch(value.get_secret_value()):
        raise ValueError("is a placeholder. Remove it, and `geminibridge connect` makes one")
    if not URL_KEY_PATTERN.fullmatch(value.get_secret_value()):
        raise ValueError("must be at least 24 letters, digits, '-' or '_'")
    return value


def _check_gemini_id(value: str) -> str:
    if not GEMINI_ID.fullmatch(value):
        raise ValueError("must be a Gemini model id, such as gemini-3.8-flash")
    return value


def _parse_ollama_url(value: str) -> str:
    url = (value if "://" in value else f"http://{value}").rstrip("/")
    if not re.fullmatch(r"https?://(\[[\da-f:]+\]|[\w.-]+)(:[1-9]\d{0,4})?(/[\w./-]*)?", url):
        raise ValueError("must be an address such as http://127.0.0.1:11435")
    return url


def _parse_proxy(value: str) -> str:
    proxy = value if "://" in value else f"http://{value}"
    with suppress(ValueError):
        parts = urlsplit(proxy)
        _ = parts.port  # raises unless it is absent or a port's number
        if parts.scheme in ("http", "https") and parts.hostname:
            return proxy
    raise ValueError("must be an http:// or https:// address")


def _split_comma_list(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if re.fullmatch(r"""\[\s*(["'].*)?\]""", value):  # written as a JSON list
        value = value[1:-1]
    items = (item.strip().strip("\"'").rstrip("/") for item in value.split(","))
    return tuple(item for item in items if item)


def _check_origins(origins: tuple[str, ...]) -> tuple[str, ...]:
    for origin in origins:
        if not re.fullmatch(r"(?!https?://\*)[a-z][a-z0-9+.-]*://(\*|[^\s/*]+)", origin):
            raise ValueError(
                "must list origins such as https://example.com or chrome-extension://ID"
            )
    return origins


def _check_host_names(hosts: tuple[str, ...]) -> tuple[str, ...]:
    if not all(re.fullmatch(r"[\w.:\[\]-]+", host) for host in hosts):
        raise ValueError("must list host names such as bridge.lan, with no scheme and no '*'")
    return hosts


_CURRENCY = re.compile(r"\A(\$|usd) ?| ?(\$|usd|dollars?)\Z", re.IGNORECASE)


def _refuse_thousands_dot(value: Any) -> Any:
    if isinstance(value, str) and re.fullmatch(r"[1-9]\d{0,2}\.000", value):
        raise ValueError(WHOLE_NUMBER_RULE)  # pydantic would read 200.000 as 200
    return value


def _parse_dollars(value: Any) -> Any:
    """Reads an amount as people type it, with or without $ or USD."""
    if not isinstance(value, str):
        return value
    if re.search("[,_]", value):  # 1,000 is a dollar in some countries
        raise ValueError("must be a number with no comma or underscore, such as 0.50 or 1000")
    return _CURRENCY.sub("", value.strip())


def _normalize_log_level(level: str) -> str:
    return "WARNING" if level.upper() == "WARN" else level.upper()


Dollars = Annotated[
    float, Field(ge=0, le=1e9, allow_inf_nan=False), BeforeValidator(_parse_dollars)
]
Seconds = Annotated[float, Field(gt=0, le=1e7, allow_inf_nan=False)]
WholeNumber = Annotated[int, BeforeValidator(_refuse_thousands_dot)]
Count = Annotated[WholeNumber, Field(gt=0)]
UserPath = Annotated[Path, AfterValidator(lambda path: typed_path(path).absolute())]
CommaList = Annotated[
    tuple[Annotated[str, AfterValidator(str.lower)], ...], BeforeValidator(_split_comma_list)
]
Proxy = Annotated[str, AfterValidator(_parse_proxy)]
LogLevel = Annotated[
    Literal["DEBUG", "INFO", "WARNING", "ERROR", "CRITICAL"],
    BeforeValidator(_normalize_log_level),
]


class BrokenRule(NamedTuple):
    """A setting that cannot be used, and why, in words that follow its name."""

    name: str
    rule: str


# The library asks the class for its sources, and they differ from one reading to the next.
_sources_to_read: ContextVar[Sequence[PydanticBaseSettingsSource]] = ContextVar(
    "sources_to_read", default=()
)


class UpstreamSettings(BaseSettings):
    """The variables that Google's tools read too, under Google's names."""

    model_config = SettingsConfigDict(
        frozen=True, hide_input_in_errors=True, enable_decoding=False, env_ignore_empty=True
    )

    gemini_api_key: SecretStr | None = None
    google_api_key: SecretStr | None = None
    google_genai_use_vertexai: bool | None = None
    google_genai_use_enterprise: bool | None = None
    google_cloud_project: str | None = None
    google_cloud_location: str | None = None
    google_cloud_quota_project: str | None = None
    google_application_credentials: str | None = None
    # An address can hold a secret.
    google_gemini_base_url: str | None = Field(None, repr=False)
    google_vertex_base_url: str | None = Field(None, repr=False)
    https_proxy: Proxy | None = Field(None, repr=False)
    http_proxy: Proxy | None = Field(None, repr=False)
    no_proxy: str | None = None
    node_extra_ca_certs: str | None = None
    ssl_cert_file: str | None = None
    ssl_cert_dir: str | None = None

    @property
    def uses_vertex(self) -> bool:
        """Of the two switches, the newer name counts first, as in Google's SDK."""
        if self.google_genai_use_enterprise is not None:
            return self.google_genai_use_enterprise
        return bool(self.google_genai_use_vertexai)


class Settings(UpstreamSettings):
    """The checked values. `config/sources.py` says where they come from."""

    host: Annotated[str, AfterValidator(_parse_host)] = "127.0.0.1"
    port: Annotated[WholeNumber, Field(ge=0, le=65535)] = 11434
    allow_remote: bool = False
    tls_cert_file: UserPath | None = None
    tls_key_file: UserPath | None = None
    bearer_token: Annotated[SecretStr, AfterValidator(_check_token)] | None = None
    url_key: Annotated[SecretStr, AfterValidator(_check_url_key)] | None = None
    allowed_origins: Annotated[CommaList, AfterValidator(_check_origins)] = ()
    allowed_hosts: Annotated[CommaList, AfterValidator(_check_host_names)] = ()

    rate_limit_max_requests: Count = 100
    rate_limit_window_seconds: Seconds = 60
    daily_budget_usd: Dollars | None = None
    monthly_budget_usd: Dollars | None = None
    max_concurrent_requests: Count = 5
    queue_timeout: Seconds = 30
    gemini_cli_timeout: Seconds = 30
    request_timeout: Seconds = 600
    upstream_wait: Annotated[float, Field(ge=0, le=1e7)] = 90
    client_timeout: Seconds = 30
    shutdown_timeout: Seconds = 10
    max_history_messages: Annotated[WholeNumber, Field(ge=0)] = 20
    max_messages: Count = 100
    max_message_chars: Count = 100_000
    max_body_bytes: Count = 32 * 1024 * 1024
    max_upload_bytes: Count = 2 * 1024**3
    conversation_memory_seconds: Annotated[float, Field(ge=0, le=1e7)] = 3600

    backend: str = "cli"
    gemini_cli_path: UserPath | None = None
    worker_max_requests: Count = 1000
    pro_model: Annotated[str, AfterValidator(_check_gemini_id)] = "gemini-3.1-pro-preview"
    flash_model: Annotated[str, AfterValidator(_check_gemini_id)] = "gemini-3.8-flash"
    fallback_models: Annotated[tuple[str, ...], BeforeValidator(_split_comma_list)] = ()
    image_model: Annotated[str, AfterValidator(_check_gemini_id)] = "gemini-nano-banana-2.1"
    speech_model: Annotated[str, AfterValidator(_check_gemini_id)] = "gemini-3.8-flash-tts"
    transcription_model: Annotated[str, AfterValidator(_check_gemini_id)] = "gemini-3.5-transcribe"
    web_search: bool = True
    gemini_safety_threshold: Annotated[Threshold, BeforeValidator(str.upper)] | None = None
    ollama_url: Annotated[str, AfterValidator(_parse_ollama_url)] | None = None
    discover_models: bool = True
    gemini_store_requests: bool = False
    mask_secrets: bool = True
    notify_desktop: bool = True
    notify_command: SecretStr | None = None  # a push service's address is its password
    gemini_api_key_command: str | None = None

    log_level: LogLevel = "INFO"
    log_dir: UserPath | None = None
    log_retention_days: Annotated[WholeNumber, Field(gt=0, le=36_500)] = 7
    geminibridge_home: UserPath | None = None

    @classmethod
    def from_sources(cls, sources: Sequence[PydanticBaseSettingsSource]) -> Self:
        """Merges and checks the values of these sources alone. An earlier one outranks a later."""
        previous = _sources_to_read.set(sources)
        try:
            return cls()
        finally:
            _sources_to_read.reset(previous)

    @classmethod
    def settings_customise_sources(
        cls,
        settings_cls: type[BaseSettings],
        init_settings: PydanticBaseSettingsSource,
        env_settings: PydanticBaseSettingsSource,
        dotenv_settings: PydanticBaseSettingsSource,
        file_secret_settings: PydanticBaseSettingsSource,
    ) -> tuple[PydanticBaseSettingsSource, ...]:
        return tuple(_sources_to_read.get()) or (init_settings, env_settings)

    @property
    def history_limits(self) -> HistoryLimits:
        """What the owner has said of history. `HistoryLimits` decides to whom it applies."""
        # Whoever turns the window off wants long chats, so the default limit on messages goes too.
        limits_messages = self.max_history_messages > 0 or "max_messages" in self.model_fields_set
        return HistoryLimits(
            window=self.max_history_messages,
            max_messages=self.max_messages if limits_messages else None,
            max_message_chars=self.max_message_chars,
            is_window_set_by_owner="max_history_messages" in self.model_fields_set,
        )

    @property
    def is_backend_chosen(self) -> bool:
        return "backend" in self.model_fields_set

    @property
    def is_on_vertex(self) -> bool:
        return self.backend == "vertex" or self.uses_vertex

    @property
    def is_loopback(self) -> bool:
        return self.host in ("127.0.0.1", "::1")

    @property
    def url(self) -> str:
        """Where a client on this machine finds the bridge."""
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host)
        scheme = "https" if self.tls_cert_file else "http"
        if ":" in host:
            host = f"[{host}]"
        return f"{scheme}://{host}:{self.port}"

    def conflicts(self) -> Iterator[BrokenRule]:
        """Yields each setting that cannot go with the others."""
        is_remote = not self.is_loopback
        has_weak_token = self.bearer_token and not _is_strong(self.bearer_token)
        if is_remote and not self.allow_remote:
            yield BrokenRule(
                "HOST", "is reachable by other machines. Use 127.0.0.1, or set ALLOW_REMOTE=true"
            )
        if is_remote and has_weak_token:
            yield BrokenRule(
                "BEARER_TOKEN",
                f"is too weak for a remote HOST. Use {STRONG_SECRET_LENGTH} or more random "
                "characters, or remove it to have one generated",
            )
        if self.url_key and self.url_key == self.bearer_token:
            yield BrokenRule(
                "URL_KEY", "must differ from BEARER_TOKEN, because URLs get saved and shown"
            )
        if self.tls_key_file and not self.tls_cert_file:
            yield BrokenRule("TLS_KEY_FILE", "needs TLS_CERT_FILE too")

    def security_warnings(self) -> Iterator[str]:
        if self.bearer_token and len(self.bearer_token) < STRONG_SECRET_LENGTH:
            yield (
                f"BEARER_TOKEN is under {STRONG_SECRET_LENGTH} characters. "
                "Lengthen it, or remove it to have one generated."
            )
        if not self.is_loopback and not self.tls_cert_file:
            yield (
                "The token and conversations cross the network unencrypted. "
                "Set TLS_CERT_FILE and TLS_KEY_FILE."
            )


UPSTREAM_VARIABLES = tuple(name.upper() for name in UpstreamSettings.model_fields)
GOOGLE_VARIABLES = tuple(name for name in UPSTREAM_VARIABLES if name.startswith(("GOOGLE", "GEM")))
_BRIDGE_VARIABLES = tuple(
    name.upper() for name in Settings.model_fields if name not in UpstreamSettings.model_fields
)
SETTING_NAMES = (*_BRIDGE_VARIABLES, *UPSTREAM_VARIABLES)
DAILY_CAP_NAME = "DAILY_BUDGET_USD"
MONTHLY_CAP_NAME = "MONTHLY_BUDGET_USD"
CAP_NAMES = (DAILY_CAP_NAME, MONTHLY_CAP_NAME)
SECRET_NAMES = ("BEARER_TOKEN", "URL_KEY", "GEMINI_API_KEY", "GOOGLE_API_KEY", "NOTIFY_COMMAND")


def _is_strong(token: SecretStr) -> bool:
    distinct_characters = set(token.get_secret_value())
    return len(token) >= STRONG_SECRET_LENGTH and len(distinct_characters) >= 8
