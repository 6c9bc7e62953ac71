"""Gets, lists and deletes files and caches, and makes and extends caches."""

import re
from urllib.parse import urlencode

from quart import Response

from geminibridge.core import jsontext, web
from geminibridge.core.conversation import Json
from geminibridge.core.errors import InvalidRequest, ModelError, ModelNotFound, UnknownFile
from geminibridge.core.keys import Key
from geminibridge.core.native import StorageRequest
from geminibridge.core.tasks import uninterrupted
from geminibridge.dialects.gemini.models import query_number, route_for
from geminibridge.dialects.gemini.request import Content, GenerateRequest, Repeated
from geminibridge.dialects.gemini.storage import Collection, Storage, unknown
from geminibridge.dialects.shared.endpoints import Context
from geminibridge.dialects.shared.replies import json_response

_ID = re.compile(r"[\w-]{1,128}", re.ASCII)
_PAGE_SIZE, _MAX_PAGES = 100, 200
_UNPRICED = "the storage of a cache"


class StorageEndpoints:
    """The endpoints that files and caches have in common."""

    def __init__(self, storage: Storage, collection: Collection) -> None:
        self._storage = storage
        self._collection = collection

    async def get(self, context: Context, name: str) -> Response:
        _, document = await self._ask_about(context, "GET", name)
        return json_response(document)

    async def delete(self, context: Context, name: str) -> Response:
        _, document = await self._ask_about(context, "DELETE", name)
        self._storage.forget(f"{self._collection}/{name}")
        return json_response(document)

    async def list_all(self, context: Context) -> Response:
        """Lists the caller's entries in pages of the bridge's own.

        Google's pages cannot be passed on: they mix all clients' entries, and cover only one key.
        """
        start = query_number(context, "pageToken")
        end = start + (query_number(context, "pageSize") or _PAGE_SIZE)
        found: dict[str, Json] = {}  # by name, since two keys may be of one project
        for key in self._storage.keys_to_list(context.caller):
            found |= {each["name"]: each for each in await self._held_by(key)}
        visible = self._storage.visible(context.caller, list(found.values()))
        page: Json = {self._collection: visible[start:end]} if visible[start:end] else {}
        if end < len(visible):
            page["nextPageToken"] = str(end)
        return json_response(page)

    async def _held_by(self, key: Key) -> list[Json]:
        held: list[Json] = []
        query: Json = {"pageSize": _PAGE_SIZE}
        for _ in range(_MAX_PAGES):
            request = StorageRequest("GET", f"/v1beta/{self._collection}?{urlencode(query)}")
            page = (await self._storage.ask(request, key)).document
            held += page.get(self._collection) or []
            if not page.get("nextPageToken"):
                return held
            query["pageToken"] = page["nextPageToken"]
        raise ModelError("Google's list is too long for the bridge. Ask for each one by name.")

    async def _ask_about(
        self, context: Context, method: str, name: str, query: str = "", body: bytes | None = None
    ) -> tuple[Key, Json]:
        """Returns Google's answer about one name, and the key that reached it."""
        full_name = f"{self._collection}/{name}"
        if name.endswith(":download"):
            raise InvalidRequest("Downloads are not served by the bridge. Call Google.")
        if not _ID.fullmatch(name):
            raise unknown(full_name)
        request = StorageRequest(method, f"/v1beta/{full_name}{query}", body=body)
        *others, last = self._storage.keys_for(context.caller, full_name)
        for key in others:
            try:
                return key, (await self._storage.ask(request, key)).document
            except (UnknownFile, ModelNotFound):
                continue
        return last, (await self._storage.ask(request, last)).document


class _CacheRequest(GenerateRequest):
    model: str
    contents: Repeated[Content] = []


class CacheEndpoints(StorageEndpoints):
    """Adds making and extending, which only caches have."""

    def __init__(self, storage: Storage, *, may_search: bool) -> None:
        super().__init__(storage, "cachedContents")
        self._may_search = may_search

    async def create(self, context: Context) -> Response:
        storage, caller = self._storage, context.caller
        usual_key = storage.key_for_new(caller)
        body, asked = await context.read(lambda body: (body, _CacheRequest.read(body)))
        context.engine.budget.refuse_unpriced(caller, _UNPRICED)
        route = route_for(context, asked.model)
        if route.searches or route.first.upstream not in context.engine.router.defaults:
            raise InvalidRequest(
                "A cache needs a Gemini model of the default provider, without :search.",
                param="model",
            )
        outline = asked.outline(asked.model, streamed=False)
        web.as_allowed(outline, is_on=self._may_search, is_relayed=True)
        key = storage.required_key(caller, outline) or usual_key
        encoded = jsontext.encode_utf8(body | {"model": f"models/{route.first.model}"})

        async def make() -> Json:
            request = StorageRequest("POST", "/v1beta/cachedContents", body=encoded)
            made = (await storage.ask(request, key)).document
            storage.record(caller, key, made)
            return made

        return json_response(await uninterrupted(make()))  # it exists even if the caller leaves

    async def update(self, context: Context, name: str) -> Response:
        body = jsontext.encode_utf8(await context.read(lambda body: body))
        context.engine.budget.refuse_unpriced(context.caller, _UNPRICED)
        mask = context.query.get("updateMask") or context.query.get("update_mask")
        query = f"?{urlencode({'updateMask': mask})}" if mask else ""

        async def extend() -> Json:
            key, changed = await self._ask_about(context, "PATCH", name, query, body)
            if self._storage.is_known(f"cachedContents/{name}"):
                self._storage.record(context.caller, key, changed)
            return changed

        return json_response(await uninterrupted(extend()))
