"""countTokens. It is never billed, so a cap does not stop it."""

from quart import Response

from geminibridge.core.conversation import Json
from geminibridge.core.errors import InvalidRequest
from geminibridge.core.token_estimates import estimated_tokens
from geminibridge.dialects.gemini.models import route_for
from geminibridge.dialects.gemini.request import Content, GenerateRequest
from geminibridge.dialects.shared.context import Context
from geminibridge.dialects.shared.google_fields import GoogleObject
from geminibridge.dialects.shared.responses import json_response
from geminibridge.dialects.shared.wire import Repeated
from geminibridge.google_api.models import CountTokens
from geminibridge.vendors import GEMINI_API


class _CountRequest(GoogleObject):
    generate_content_request: GenerateRequest | None = None
    contents: Repeated[Content] = []


async def count_tokens(context: Context, name: str) -> Response:
    """Has Google count, or estimates for another provider's model."""
    target = route_for(context, name).first

    def parse(body: Json) -> CountTokens:
        outer = _CountRequest.read(body)
        request = outer.generate_content_request or GenerateRequest.read(body)
        if outer.generate_content_request and outer.contents:
            raise InvalidRequest("Send contents or generateContentRequest, and not both.")
        outline = request.outline(name)
        return CountTokens(body=body, outline=outline, timeout=context.engine.limits.silence)

    call = await context.read(parse)
    if not target.relays(GEMINI_API):
        return json_response({"totalTokens": estimated_tokens(call.outline)})
    return json_response(await context.call(call, target))
