"""How surely a name, such as DB_PASSWORD or authToken, says that its value is a secret."""

from enum import IntEnum
from functools import lru_cache

from geminibridge.detection.values import words_in

# Any text that has a secret's name has one of these, in some case.
NAME_FRAGMENT = r"pass|pwd|[_.-]pw|secret|token|[\w.?&-]key|[?&]sig|cred|auth|salt|pepper|_pat"
_PASSWORD_ENDINGS = ("password", "passwd", "passphrase", "secret", "pwd", "requirepass")
_PASSWORD_WORDS = ("pass", "pw")
_KEY_ENDINGS = ("apikey", "secretkey", "accesskey", "privatekey", "authtoken", "accesstoken")
_TOKEN_ENDINGS = ("token", "tokens", "credential", "credentials", "auth", "authorization")
_TOKEN_WORDS = ("salt", "pepper", "pat", "creds", "secrets", "passwords")
_KINDS_OF_SECRET_KEY = frozenset(
    """
    api secret private priv access auth signing sign encryption encrypt crypto master license app
    client session hmac jwt account service subscription admin shared webhook deploy consumer
    application server aes fernet cookie token role write ingest integration routing stream
    """.split()  # noqa: SIM905
)
_KINDS_OF_OPEN_KEY = frozenset(
    """
    public pub publishable cache primary foreign sort partition idempotency row hash gpg site
    object storage lookup next page continuation pagination sync cursor
    """.split()  # noqa: SIM905
)
# After a secret's word, these name something else about it.
_ATTRIBUTES = frozenset(
    """
    id ids url uri endpoint path file dir name names type length size count header field prefix
    pattern regex re format label algorithm alg version arn ref hash digest fingerprint chars
    expiry expires ttl timeout at time env var param method mode host domain user username email
    error message text hint policy provider scope class sha sock socket
    """.split()  # noqa: SIM905
)


class Certainty(IntEnum):
    NOT_A_SECRET = 0
    MAYBE = 1  # such as `token`, which parsers have too. Only a generated value counts
    SURELY = 2


@lru_cache(4096)
def certainty_of(name: str) -> Certainty:
    words = [word for word in words_in(name) if not word.isdigit()]
    if not words or words[-1] in _ATTRIBUTES:
        return Certainty.NOT_A_SECRET
    if certainty := _certainty_of_ending(words):
        is_variable = name.isupper() and len(words) > 1
        return Certainty.SURELY if is_variable and words[-1] == "token" else certainty
    # A few words may follow, as in SECRET_KEY_BASE or DB_PASSWORD_READ_ONLY.
    most_after = 4 if name.isupper() else 2
    earlier = max(_certainty_of_ending(words[:-count]) for count in range(1, most_after + 1))
    return min(earlier, Certainty.MAYBE)


def _certainty_of_ending(words: list[str]) -> Certainty:
    if not words:
        return Certainty.NOT_A_SECRET
    last = words[-1]
    before = words[-2] if len(words) > 1 else ""
    if before in _KINDS_OF_OPEN_KEY and last in ("key", "keys", "token"):
        return Certainty.NOT_A_SECRET
    if (before, last) in (("existing", "secret"), ("render", "pass")):
        return Certainty.NOT_A_SECRET
    if last.endswith(_PASSWORD_ENDINGS + _KEY_ENDINGS) or last in _PASSWORD_WORDS:
        return Certainty.SURELY
    if last in ("key", "keys") and before:
        return Certainty.SURELY if before in _KINDS_OF_SECRET_KEY else Certainty.MAYBE
    if last.endswith(_TOKEN_ENDINGS) or last in _TOKEN_WORDS:
        return Certainty.MAYBE
    return Certainty.NOT_A_SECRET
