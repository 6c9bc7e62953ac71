"""Tells another project's PORT from the bridge's, since both are kept in a file named .env."""

from pathlib import Path

from geminibridge.config import envfile
from geminibridge.config.environment import Environment
from geminibridge.config.files import read_typed
from geminibridge.config.settings import SETTING_NAMES, Settings

_COMMON_NAMES = frozenset(
    (
        *("HOST", "PORT", "BACKEND", "LOG_LEVEL", "LOG_DIR", "LOG_RETENTION_DAYS"),
        *("ALLOWED_HOSTS", "ALLOWED_ORIGINS", "TLS_CERT_FILE", "TLS_KEY_FILE", "OLLAMA_URL"),
        *("REQUEST_TIMEOUT", "CLIENT_TIMEOUT", "SHUTDOWN_TIMEOUT", "MAX_CONCURRENT_REQUESTS"),
        *("RATE_LIMIT_MAX_REQUESTS", "RATE_LIMIT_WINDOW_SECONDS", "MAX_BODY_BYTES"),
        *("MAX_UPLOAD_BYTES", "IMAGE_MODEL", "WEB_SEARCH"),
    )
)


def is_projects_port(environment: Environment) -> bool:
    """Tells whether PORT comes from this folder's .env, and nothing there is the bridge's alone."""
    found, path = environment.find("PORT"), Path.cwd() / ".env"
    if not found or not found.source.startswith(f"{path},") or environment.is_own_folder:
        return False
    return not has_bridge_settings(path.parent)


def has_bridge_settings(folder: Path) -> bool:
    """Tells whether a folder has a setting that no other program is likely to read."""
    names = envfile.parse(read_typed(folder / ".env")).entries.keys() - _COMMON_NAMES
    return not names.isdisjoint(SETTING_NAMES) or (folder / "geminibridge.toml").is_file()


def port_elsewhere(environment: Environment) -> int:
    """Returns the port of a bridge that is started in a folder with no .env."""
    entry = envfile.parse(read_typed(environment.home / ".env")).entries.get("PORT")
    return int(entry.value if entry and entry.value.isdecimal() else Settings().port)
