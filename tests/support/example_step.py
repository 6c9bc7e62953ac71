"""A step that hides a word from the upstream, and gives it back to the caller.

It proves the pipeline's design: this file and one line of wiring reach every route.
"""

from geminibridge.core.requests import rewrite_request
from geminibridge.policy.answer_rewriting import AnswerRewriter
from geminibridge.policy.pipeline import Step

WORD, PLACEHOLDER = "Tromsø", "HIDDEN_CITY"


class HideWord(Step):
    async def on_request(self, outbound):
        hidden = rewrite_request(outbound.request, lambda text, *_: text.replace(WORD, PLACEHOLDER))
        return outbound.with_request(hidden)

    def on_answer(self, outbound, emit):
        return AnswerRewriter(RestoreWord, emit)


class RestoreWord:
    def __init__(self):
        self._held = ""

    def feed(self, piece):
        text = (self._held + piece).replace(PLACEHOLDER, WORD)
        starts = (at for at in range(len(text) + 1) if PLACEHOLDER.startswith(text[at:]))
        start = next(starts)
        self._held = text[start:]
        return text[:start]

    def flush(self):
        return self._held
