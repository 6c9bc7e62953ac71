"""Takes the manual's picture of the status page, with made-up traffic from the stand-in."""

import random
import sys
import tempfile
import time
from contextlib import closing

from geminibridge.core.events import Usage
from geminibridge.state.stored_ledger import StoredLedger
from tests.support.bridge import CHAT, FLASH, Bridge, chat_body
from tests.support.browser import chromium
from tests.support.programs import ROOT
from tests.support.scripted_core import enter, finished
from tests.support.upstream import Upstream, pause, says

CLIENTS = {"Zed": "/api/chat", "OpenAI": CHAT, "claude-cli": "/v1/messages"}


def make_up_traffic(bridge, upstream):
    dice = random.Random(1)
    with closing(StoredLedger(bridge.state / "usage.sqlite3")) as ledger:
        for day in range(1, 14):
            tokens = dice.randrange(40_000, 500_000)
            cost = tokens * dice.uniform(0.8, 1.6) / 1e6
            enter(ledger, finished(FLASH, Usage(tokens), cost, time=time.time() - day * 86400))
    for _ in range(30):
        counts = {
            "promptTokenCount": dice.randrange(20_000),
            "candidatesTokenCount": dice.randrange(900),
        }
        upstream.reply(says(pause(dice.uniform(0.1, 0.5)), "Hello.", **counts))
        client = dice.choice(list(CLIENTS))
        bridge.http.post(CLIENTS[client], json=chat_body(), headers={"user-agent": client})


def main(path=ROOT / "docs" / "status-page.png", scheme="light", width="1200"):
    with (
        tempfile.TemporaryDirectory() as folder,
        Upstream() as upstream,
        Bridge(folder, upstream, DAILY_BUDGET_USD=2, MONTHLY_BUDGET_USD=20) as bridge,
        chromium() as browser,
    ):
        make_up_traffic(bridge.start(), upstream)
        page = browser.new_page(color_scheme=scheme, viewport={"width": int(width), "height": 600})
        page.goto(bridge.command("ui").stdout.split()[-1])
        page.locator("#dashboard").wait_for()
        page.screenshot(path=path, full_page=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
