"""The values that go into a tool's settings."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self
from urllib.parse import urlsplit

from geminibridge.core.catalog import ModelFacts
from geminibridge.policy.deadlines import flex_deadlines
from geminibridge.policy.routing import Router
from geminibridge.settings import Settings
from geminibridge.state.client import Client
from geminibridge.tools.prices import Prices, price_placeholders
from geminibridge.vendors import DEFAULT_MODEL, FLASH_LITE

_DEFAULT_FACTS = ModelFacts()
_LONGEST_TIMEOUT = 2_000_000  # seconds; JavaScript's timers overflow soon after


@dataclass(frozen=True)
class TemplateVars:
    """What goes into a tool's settings."""

    url: str
    secret: str
    model: str
    context_tokens: int = _DEFAULT_FACTS.context_tokens
    output_tokens: int = _DEFAULT_FACTS.output_tokens
    state: Path = Path("STATE_FOLDER")
    vision: bool = True
    vertex: bool = False
    light_model: str | None = None  # for side requests, such as titles
    prices: Callable[[], Prices] = Prices
    light_prices: Callable[[], Prices] = Prices
    timeout: int = 4800  # seconds; this is what the default settings come to

    def completed(self, client: Client | None, settings: Settings, router: Router) -> Self:
        """Adds what the client's and the bridge's settings say, and the model's facts.

        The facts are those of a client's pinned model, but the name is not. Settings that were
        pasted with that name would stay on the model after the pin has gone.
        """
        # The bridge ends every request itself. So a tool can always be given the longest time,
        # and its settings still hold if its client is put on the flex tier later.
        longest = flex_deadlines(settings.request_timeout, settings.upstream_wait).total or 0
        with_settings = replace(
            self,
            vertex=settings.is_on_vertex,
            timeout=math.ceil(min(2 * longest, _LONGEST_TIMEOUT)),  # a slot may take as long again
        )
        return with_settings._with_model_facts(router, client)

    def _with_model_facts(self, router: Router, client: Client | None) -> Self:
        """Adds the model's facts, unless only a running bridge has learnt of it, or it has gone."""
        target = router.first_choice((client and client.model) or self.model)
        if not target:
            return self
        light_model = self._light_model(router)
        is_pinned = client is not None and client.model is not None  # side requests go there too
        light_target = router.first_choice(light_model) if light_model and not is_pinned else None
        tier = client.tier if client else "standard"
        return replace(
            self,
            prices=partial(Prices.of, target, tier),
            light_prices=partial(Prices.of, light_target or target, tier),
            context_tokens=target.facts.context_tokens,
            output_tokens=target.facts.advertised_output_tokens,
            vision="vision" in target.features,
            light_model=light_model,
        )

    def _light_model(self, router: Router) -> str | None:
        """Names one at the model's own provider, so that it goes nowhere that the chat does not."""
        target = router.first_choice(self.model)
        if not target or not target.upstream.serves_catalog:
            return None
        if self.model in (DEFAULT_MODEL, target.model):
            return FLASH_LITE
        return f"{target.upstream.name}/{FLASH_LITE}"

    def by_placeholder(self) -> dict[str, Any]:
        address = urlsplit(self.url)
        # For autocomplete: the model that thinks least, without the CLI in between.
        direct_provider = "vertex" if self.vertex else "gemini-api"
        return {
            "<URL>": self.url,
            "<SCHEME>": address.scheme,
            "<HOST>": address.hostname,
            "<PORT>": address.port,
            "<TOKEN>": self.secret,
            "<MODEL>": self.model,
            "<LIGHT_MODEL>": self.light_model or self.model,
            "<QUICK_MODEL>": f"{direct_provider}/{FLASH_LITE}",
            "<CONTEXT_TOKENS>": self.context_tokens,
            "<INPUT_TOKENS>": self.context_tokens - self.output_tokens,
            "<OUTPUT_TOKENS>": self.output_tokens,
            "<VISION>": self.vision,
            "<MODALITIES>": ["text", "image"] if self.vision else ["text"],
            "<TIMEOUT>": self.timeout,
            "<TIMEOUT_MS>": 1000 * self.timeout,
            **price_placeholders("", self.prices),
            **price_placeholders("LIGHT_", self.light_prices),
        }
