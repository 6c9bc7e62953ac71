"""The least that any bridge on Quart, Hypercorn and aiohttp must do. It checks nothing.

Usage: bare_quart.py PORT UPSTREAM
"""

import asyncio
import sys

import aiohttp
from hypercorn.asyncio import serve
from hypercorn.config import Config
from quart import Quart, request


async def main(port, upstream):
    app = Quart(__name__)

    @app.post("/v1/chat/completions")
    async def chat():
        asked = await request.get_json()
        turns = [{"role": "user", "parts": [{"text": m["content"]}]} for m in asked["messages"]]
        url = f"{upstream}/v1beta/models/{asked['model']}:generateContent"
        async with session.post(url, json={"contents": turns}) as reply:
            parts = (await reply.json())["candidates"][0]["content"]["parts"]
        return {"choices": [{"message": {"content": parts[0]["text"]}}]}

    config = Config.from_mapping(bind=f"127.0.0.1:{port}", keep_alive_max_requests=2**31)
    async with aiohttp.ClientSession() as session:
        await serve(app, config)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
