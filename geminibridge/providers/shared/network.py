"""Proxies and certificate authorities, decided once for the bridge and for its children."""

import ipaddress
import os
import re
import ssl
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import proxy_bypass_environment  # type: ignore[attr-defined]

from geminibridge.config.environment import NETWORK_VARIABLES, Environment
from geminibridge.config.files import typed_path
from geminibridge.core.errors import StaleConnection, Unreachable

_CERTIFICATE = re.compile(rb"-----BEGIN CERTIFICATE-----[\w\s+/=]+-----END CERTIFICATE-----")
_LOOPBACK = "127.0.0.1,localhost,::1"


def proxy_for(url: str, environment: Environment) -> str | None:
    parts = urlsplit(url)
    if _is_loopback(parts.hostname or ""):
        return None
    proxy = _proxy("HTTPS_PROXY" if parts.scheme == "https" else "HTTP_PROXY", environment)
    if proxy is None:
        return None
    exempt = _exempt_hosts(environment)
    place = parts.netloc.rpartition("@")[2]
    if "*" in exempt or proxy_bypass_environment(place, {"no": ",".join(exempt)}):
        return None
    return proxy


def child_variables(environment: Environment) -> dict[str, str]:
    """Returns the network settings in the spelling that Node programs take."""
    variables = environment.values(NETWORK_VARIABLES)
    exempt = _exempt_hosts(environment)
    for name in ("HTTPS_PROXY", "HTTP_PROXY"):
        variables.pop(name, None)
        if "*" not in exempt and (proxy := _proxy(name, environment)):
            variables[name] = proxy
    return variables | {"NO_PROXY": ",".join([*exempt, _LOOPBACK])}


def added_authorities(environment: Environment) -> str:
    """Returns the certificates that the settings name, as PEM."""
    found: list[bytes] = []
    for name in ("SSL_CERT_FILE", "SSL_CERT_DIR", "NODE_EXTRA_CA_CERTS"):
        if not (value := environment.get(name)):
            continue
        paths = [typed_path(each) for each in value.split(os.pathsep) if each]
        certificates = [each for path in paths for each in _certificates_in(path)]
        if not certificates and not any(path.is_dir() for path in paths):
            raise environment.mistake(name, "must name readable PEM certificates")
        found += certificates
    return "".join(f"{each.decode()}\n" for each in dict.fromkeys(found))


def node_trust(environment: Environment, folder: Path) -> dict[str, str]:
    """Writes the trusted certificates to a file, and returns the variable that names it.

    Node reads neither SSL_CERT_FILE nor the system's store, but it does read one extra file.
    """
    system = ssl.create_default_context().get_ca_certs(binary_form=True)
    bundle = folder / "authorities.pem"
    bundle.write_text(
        added_authorities(environment) + "".join(map(ssl.DER_cert_to_PEM_cert, system))
    )
    return {"NODE_EXTRA_CA_CERTS": str(bundle)}


def unreachable(
    who: str, url: str, cause: str, *, is_certificate: bool, is_stale: bool
) -> Unreachable:
    host, cause = urlsplit(url).hostname, cause.rstrip(".")
    if is_certificate:
        return Unreachable(
            f"The certificate of {host} is not trusted: {cause}. If a proxy inspects your "
            "traffic, name its certificate authority in SSL_CERT_FILE."
        )
    return (StaleConnection if is_stale else Unreachable)(
        f"Cannot reach {who} at {host}: {cause}. "
        "Check the address, the network and the proxy settings.",
        retryable=True,
    )


@lru_cache(maxsize=32)
def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    return False


def _proxy(name: str, environment: Environment) -> str | None:
    if not (value := environment.get(name)):
        return None
    proxy = value if "://" in value else f"http://{value}"
    with suppress(ValueError):
        parts = urlsplit(proxy)
        if parts.scheme in ("http", "https") and parts.hostname and (parts.port or 0) >= 0:
            return proxy
    raise environment.mistake(name, "must be an http:// or https:// address")


def _exempt_hosts(environment: Environment) -> list[str]:
    hosts = re.findall(r"[^\s,;]+", environment.get("NO_PROXY") or "")
    return [host.removeprefix("*") or "*" for host in hosts]


def _certificates_in(path: Path) -> list[bytes]:
    found: list[bytes] = []
    for file in sorted(path.glob("*")) if path.is_dir() else [path]:
        with suppress(OSError):
            found += _CERTIFICATE.findall(file.read_bytes())
    return found
