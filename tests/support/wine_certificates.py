"""Makes Wine 8 check certificates as Windows does. `scripts/test-windows` loads it at startup."""

from truststore import _windows

_PARTIAL_CHAIN = 0x10000
_CERT_E_CHAINING = 0x800B010A
_create_engine = _windows.CertCreateCertificateChainEngine
_verify_policy = _windows.CertVerifyCertificateChainPolicy


def create_engine(config, engine):
    """Wine refuses the structure's last field, which came with Windows 8 and is left at zero."""
    config.contents.cbSize = _windows.CERT_CHAIN_ENGINE_CONFIG.dwExclusiveFlags.offset
    return _create_engine(config, engine)


def verify_policy(policy, chain, options, status):
    """Wine sees that a chain leads to no root, and passes it all the same."""
    outcome = _verify_policy(policy, chain, options, status)
    if chain.contents.TrustStatus.dwErrorStatus & _PARTIAL_CHAIN:
        status.contents.dwError = _CERT_E_CHAINING
    return outcome


_windows.CertCreateCertificateChainEngine = create_engine
_windows.CertVerifyCertificateChainPolicy = verify_policy
