"""Keys, proxies and certificate authorities, decided once for the bridge and its children."""

import os
import re
import ssl
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import proxy_bypass_environment  # type: ignore[attr-defined]

from geminibridge.config.snapshot import Snapshot
from geminibridge.core.errors import KeyCommandFailed, SetupError, StaleConnection, Unreachable
from geminibridge.core.keys import Key, KeyRing
from geminibridge.settings import Settings, is_this_machine
from geminibridge.system.files import typed_path

# Returns the settings in force. They can change while the bridge runs, so keep no copy.
CurrentSettings = Callable[[], Snapshot]
AUTHORITIES = ("SSL_CERT_FILE", "SSL_CERT_DIR", "NODE_EXTRA_CA_CERTS")
_CERTIFICATE = re.compile(rb"-----BEGIN CERTIFICATE-----[\w\s+/=]+-----END CERTIFICATE-----")
_LOOPBACK = "127.0.0.1,localhost,::1"


def proxy_for(url: str, settings: Settings) -> str | None:
    parts = urlsplit(url)
    proxy = settings.https_proxy if parts.scheme == "https" else settings.http_proxy
    if proxy is None or is_this_machine(parts.hostname or ""):
        return None
    exempt = _exempt_hosts(settings)
    place = parts.netloc.rpartition("@")[2]
    if "*" in exempt or proxy_bypass_environment(place, {"no": ",".join(exempt)}):
        return None
    return proxy


def child_variables(settings: Settings) -> dict[str, str]:
    """Returns the network settings in the spelling that Node programs take."""
    exempt = _exempt_hosts(settings)
    names = AUTHORITIES if "*" in exempt else (*AUTHORITIES, "HTTPS_PROXY", "HTTP_PROXY")
    variables = {name: value for name in names if (value := getattr(settings, name.lower()))}
    return variables | {"NO_PROXY": ",".join([*exempt, _LOOPBACK])}


def added_authorities(snapshot: Snapshot) -> str:
    """Returns the certificates that the settings name, as PEM."""
    found: list[bytes] = []
    for name, value in snapshot.values(AUTHORITIES).items():
        paths = [typed_path(entry) for entry in value.split(os.pathsep) if entry]
        certificates = [pem for path in paths for pem in _certificates_in(path)]
        if not certificates and not any(path.is_dir() for path in paths):
            raise snapshot.mistake(name, "must name readable PEM certificates")
        found += certificates
    return "".join(f"{pem.decode()}\n" for pem in dict.fromkeys(found))


def node_trust(snapshot: Snapshot, folder: Path) -> dict[str, str]:
    """Writes the trusted certificates to a file, and returns the variable that names it.

    Node reads neither SSL_CERT_FILE nor the system's store, but it does read one extra file.
    """
    system = ssl.create_default_context().get_ca_certs(binary_form=True)
    bundle = folder / "authorities.pem"
    bundle.write_text(added_authorities(snapshot) + "".join(map(ssl.DER_cert_to_PEM_cert, system)))
    return {"NODE_EXTRA_CA_CERTS": str(bundle)}


def unreachable(
    provider_name: str, url: str, cause: str, *, is_certificate: bool, is_stale: bool
) -> Unreachable:
    host = urlsplit(url).hostname
    cause = cause.rstrip(".")
    if is_certificate:
        return Unreachable(
            f"The certificate of {host} is not trusted: {cause}. If a proxy inspects your "
            "traffic, name its certificate authority in SSL_CERT_FILE."
        )
    error_class = StaleConnection if is_stale else Unreachable
    return error_class(
        f"Cannot reach {provider_name} at {host}: {cause}. "
        "Check the address, the network and the proxy settings.",
        retryable=True,
    )


def _exempt_hosts(settings: Settings) -> list[str]:
    hosts = re.findall(r"[^\s,;]+", settings.no_proxy or "")
    return [host.removeprefix("*") or "*" for host in hosts]


def _certificates_in(path: Path) -> list[bytes]:
    found: list[bytes] = []
    for file in sorted(path.glob("*")) if path.is_dir() else [path]:
        with suppress(OSError):
            found += _CERTIFICATE.findall(file.read_bytes())
    return found


def key_ring(
    current_settings: CurrentSettings,
    names: Callable[[], Sequence[str]],
    *,
    keyless: Callable[[], str | None] = lambda: None,
    advice: str | None = None,
) -> KeyRing:
    """Makes a ring of the keys in the named variables.

    `keyless` names another way to sign in, if there is one.
    """

    def look_up() -> list[Key]:
        snapshot = current_settings()
        keys = [Key(*pair) for pair in snapshot.values(names()).items()]
        if not keys and snapshot.key_problem and "GEMINI_API_KEY" in names():
            raise KeyCommandFailed(snapshot.key_problem)
        for key in keys:
            if not (key.secret.isascii() and key.secret.isprintable()):
                raise SetupError(f"{key.label} holds a character that no key has. Paste it again.")
        if not keys and (other_way := keyless()):
            return [Key(other_way)]
        return keys

    name = names()[0] if names() else "NAME"
    return KeyRing(look_up, advice or f"There is no key. Run `geminibridge config set {name}`.")
