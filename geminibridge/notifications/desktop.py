"""A program that shows the notice on its standard input on the desktop. It fails if there is none.

In a process of its own, a desktop's libraries cannot hang or crash the bridge, and each notice
finds the desktop anew, also after the owner has logged in again.
"""

import asyncio
import json
import sys

from desktop_notifier import DesktopNotifier


async def _show(title: str, message: str) -> bool:
    notifier = DesktopNotifier("GeminiBridge", app_icon=None)
    await notifier.send(title, message)
    return bool(await notifier.get_current_notifications())


if __name__ == "__main__":
    notice = json.load(sys.stdin)
    sys.exit(0 if asyncio.run(_show(notice["title"], notice["message"])) else 1)
