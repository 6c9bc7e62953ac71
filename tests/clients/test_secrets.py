"""Real agents work on a project full of secrets, and the stand-in sees none of them."""

import random
import re

import pytest

from geminibridge.policy.masking.placeholders import PLACEHOLDER
from tests.clients.reading import declared, results
from tests.clients.test_agents import CODEX_OFFLINE
from tests.clients.test_launch import launch  # noqa: F401
from tests.support import made_up_secrets as made_up
from tests.support.upstream import calls, function_call, says

TASK = "'Turn on debugging, and use the token.'"


def claude_code(work):
    return {
        "read": lambda name: ("Read", {"file_path": str(work / name)}),
        "edit": lambda old, new: (
            "Edit",
            {"file_path": str(work / ".env"), "old_string": old, "new_string": new},
        ),
        "run": lambda command: ("Bash", {"command": command}),
    }


def codex(_work):
    def patch(old, new):
        kept, removed = old.splitlines()
        lines = ["*** Update File: .env", "@@", f" {kept}", f"-{removed}", f"+{new.split()[1]}"]
        return "apply_patch", {"input": "\n".join(["*** Begin Patch", *lines, "*** End Patch"])}

    return {
        "read": lambda name: ("exec_command", {"cmd": f"cat {name}"}),
        "edit": patch,
        "run": lambda command: ("exec_command", {"cmd": command}),
    }


def opencode(work):
    return {
        "read": lambda name: ("read", {"filePath": str(work / name)}),
        "edit": lambda old, new: (
            "edit",
            {"filePath": str(work / ".env"), "oldString": old, "newString": new},
        ),
        "run": lambda command: ("bash", {"command": command, "description": "Uses the token"}),
    }


AGENTS = {
    "claude-code": (claude_code, f"-p {TASK} --allowedTools Read,Edit,Bash", {}),
    "codex": (codex, f"exec --sandbox danger-full-access {CODEX_OFFLINE} {TASK}", {}),
    "opencode": (
        opencode,
        f"run {TASK}",
        {
            ".config/opencode/opencode.json": {
                "$schema": "https://opencode.ai/config.json",
                "permission": {"read": "allow"},  # by default, it asks before it reads a .env
            }
        },
    ),
}


@pytest.mark.parametrize("name", AGENTS)
def test_it_reads_edits_and_uses_secrets_that_never_leave(name, launch, desk, upstream):  # noqa: F811
    tools_of, arguments, own_files = AGENTS[name]
    tools, dice = tools_of(desk.work), random.Random(name)
    token, password, in_shell = (
        made_up.value_for(kind, dice) for kind in ("HEX", "HUMAN", "ALNUM")
    )
    vendor_key = dice.choice(made_up.vendor_keys(dice))
    pem, key_lines = made_up.private_key(dice)
    env = f"DATABASE_URL=postgres://app:{password}@db/app\nVENDOR={vendor_key}\n"
    env += f"DEPLOY_TOKEN={token}\nDEBUG=false\n"
    (desk.work / ".env").write_text(env)
    (desk.work / "server.key").write_text(pem)
    desk.environment["SHELL_ONLY_PASSWORD"] = in_shell
    (desk.work / "notes.txt").write_text(f"{in_shell}\n")

    def model(received):
        if tools["read"]("")[0] not in declared(received):  # a side call, for a title
            return says("Secrets")
        seen = re.search(rf"DEPLOY_TOKEN=({PLACEHOLDER.pattern})", received.raw.decode())
        line = seen[0] if seen else ""
        steps = [
            tools["read"](".env"),
            tools["read"]("server.key"),
            tools["edit"](f"{line}\nDEBUG=false", f"{line}\nDEBUG=true") if seen else None,
            tools["run"](f"printf %s {seen and seen[1]} | tee used.txt; cat notes.txt"),
        ]
        if len(results(received)) == len(steps):
            return says(f"Used {seen[1]}.")
        tool, parameters = steps[len(results(received))]
        return calls(function_call(tool, "c2lnbmVk", **parameters))

    upstream.always = model
    printed = launch(f"{name} -- {arguments}", own_files)
    assert (desk.work / ".env").read_text() == env.replace("DEBUG=false", "DEBUG=true")
    assert (desk.work / "used.txt").read_text() == token
    assert f"Used {token}." in printed
    left = b"".join(received.raw for received in upstream.received).decode()
    secrets = [token, password, in_shell, vendor_key, *key_lines]
    assert [secret for secret in secrets if secret in left] == []
    assert upstream.last.raw.count(b'"thoughtSignature":"c2lnbmVk"') == 4
    assert "1 known value, 1 named secret, 1 password, 1 private key, 1 vendor key" in printed
