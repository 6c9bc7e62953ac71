"""What a request can say to a real Ollama alone. The core carries it unopened."""

from dataclasses import dataclass, field

from geminibridge.core.conversation import Json


@dataclass(frozen=True, slots=True)
class OllamaOptions:
    """The request's `options`, `keep_alive`, `raw`, `template` and `system`, as they came."""

    fields: Json = field(default_factory=dict)
