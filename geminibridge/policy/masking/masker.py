"""Puts a placeholder in the place of each secret in one request."""

from collections.abc import Callable, Sequence

from geminibridge.core.errors import InvalidRequest
from geminibridge.core.requests import Request, rewrite_request
from geminibridge.detection.finder import replace_findings
from geminibridge.detection.findings import Kind, SecretSpan
from geminibridge.policy.masking.echoes import Place
from geminibridge.policy.masking.placeholders import PLACEHOLDER, placeholder_for
from geminibridge.policy.masking.vault import CAPACITY, CachedFinder, Secret, Vault, cost_of

_SHORTEST_SECRET = 4
_MAX_IN_A_REQUEST = CAPACITY // 2  # so that its own secrets never push one another out


class Masker:
    """`finders` find secrets by the rules, and among the values that are known from elsewhere."""

    def __init__(
        self, vault: Vault, finders: Sequence[CachedFinder], key: Callable[[], bytes]
    ) -> None:
        self.masked: dict[str, Secret] = {}  # by placeholder
        self._vault = vault
        self._other_finders = finders
        self._finders = finders
        self._key = key
        self._placeholders: dict[str, str] = {}  # by value
        self._size = 0
        self._has_learned = False

    def mask(self, request: Request) -> Request:
        """Goes over the request again after a new secret, which may stand earlier in it too."""
        masked = self._mask_once(request)
        return self._mask_once(request) if self._has_learned else masked

    def _mask_once(self, request: Request) -> Request:
        held = self._vault.finder()
        self._finders = [*self._other_finders, held] if held else self._other_finders
        return rewrite_request(request, self._mask_text)

    def _mask_text(self, text: str, field: str = "") -> str:
        if len(text) < _SHORTEST_SECRET:
            return text
        if places := self._vault.echoes.places_in(text, field):
            return self._mask_echo(text, places)
        findings: list[SecretSpan] = []
        for find in self._finders:
            findings += find(text, field)
        return replace_findings(text, findings, self._placeholder) if findings else text

    def _mask_echo(self, text: str, places: Sequence[Place]) -> str:
        """Returns a restored text as the model wrote it."""
        pieces = []
        position = 0
        for place in places:
            placeholder = self._placeholder(place.value_in(text), place.kind)
            pieces += [text[position : place.start], placeholder]
            position = place.end
        return "".join([*pieces, text[position:]])

    def _placeholder(self, value: str, kind: Kind | None) -> str:
        if placeholder := self._placeholders.get(value):
            return placeholder
        self._size += cost_of(value)
        if self._size > _MAX_IN_A_REQUEST:
            raise InvalidRequest(
                "The request holds more secrets than the bridge can mask, which is about 3,000, so "
                "it was not sent. Send less of them, or turn masking off with `geminibridge client "
                "set NAME --no-mask-secrets`.",
                cause="it holds too many secrets to mask",
            )
        placeholder = placeholder_for(value, self._key())
        secret = Secret(value, None if PLACEHOLDER.fullmatch(value) else kind)
        self.masked[placeholder], is_new = self._vault.hold(placeholder, secret)
        self._has_learned |= is_new
        self._placeholders[value] = placeholder
        return placeholder
