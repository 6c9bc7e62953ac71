"""The endpoints that get, list and delete files and caches, and that make and extend caches."""

import re
import time

from quart import Response

from geminibridge.core.conversation import Conversation, Json
from geminibridge.dialects.gemini.models import query_number, route_for
from geminibridge.dialects.gemini.request import Content, GenerateRequest
from geminibridge.dialects.shared.context import Context
from geminibridge.dialects.shared.google_fields import GoogleObject
from geminibridge.dialects.shared.responses import json_response
from geminibridge.dialects.shared.wire import Repeated
from geminibridge.google_api.resources import expiry_of
from geminibridge.resources.caches import Caches
from geminibridge.resources.collections import PAGE_SIZE, ResourceCollection

_DEFAULT_TTL = 3600  # seconds that Google keeps a cache, unless it is told


class _Lifetime(GoogleObject):
    ttl: str = ""
    expire_time: str = ""

    def expiry(self) -> float:
        if self.expire_time:
            return expiry_of({"expireTime": self.expire_time})
        stated = re.fullmatch(r"(\d{1,12}(\.\d+)?)s", self.ttl)
        return time.time() + (float(stated[1]) if stated else _DEFAULT_TTL)


class _CacheRequest(GenerateRequest):
    model: str
    contents: Repeated[Content] = []


class CollectionEndpoints:
    """The endpoints that files and caches have in common."""

    def __init__(self, collection: ResourceCollection) -> None:
        self._collection = collection

    async def get(self, context: Context, name: str) -> Response:
        return json_response((await self._collection.get(context, name)).document)

    async def delete(self, context: Context, name: str) -> Response:
        return json_response((await self._collection.delete(context, name)).document)

    async def list_page(self, context: Context) -> Response:
        size = query_number(context, "pageSize") or PAGE_SIZE
        page = await self._collection.list_page(context, size, context.query.get("pageToken") or "")
        document: Json = {}
        if page.entries:
            document[self._collection.name] = page.entries
        if page.next_token:
            document["nextPageToken"] = page.next_token
        return json_response(document)


class CacheEndpoints(CollectionEndpoints):
    def __init__(self, caches: Caches) -> None:
        super().__init__(caches)
        self._caches = caches

    async def create(self, context: Context) -> Response:
        body, outline, lifetime = await context.read(_read_cache)
        route = route_for(context, outline.model)
        cache = await self._caches.create(context, route, body, outline, lifetime.expiry())
        return json_response(cache)

    async def update(self, context: Context, name: str) -> Response:
        body, lifetime = await context.read(lambda body: (body, _Lifetime.read(body)))
        mask = context.query.get("updateMask") or context.query.get("update_mask") or ""
        return json_response(
            await self._caches.extend(context, name, body, mask, lifetime.expiry())
        )


def _read_cache(body: Json) -> tuple[Json, Conversation, _Lifetime]:
    request = _CacheRequest.read(body)
    return body, request.outline(request.model), _Lifetime.read(body)
