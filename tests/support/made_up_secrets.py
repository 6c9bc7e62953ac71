"""Makes secrets up at run time, so that the repository holds nothing that looks like one."""

import base64
import json
import re
import string
import textwrap
import tomllib
import uuid
from pathlib import Path

ALNUM = string.ascii_letters + string.digits
_WORDS = "winter maple falcon copper harbor violet tundra pepper orchid bishop lantern meadow"
MARKER = re.compile(r"@@([A-Z0-9]+)@@")
# How tools show a file, as a function of a line and its number.
VIEWS = {
    "plain": lambda line, _: line,
    "Claude Code": lambda line, number: f"{number:6}\t{line}",
    "opencode": lambda line, number: f"{number}: {line}",
    "grep": lambda line, number: f"./config/app:{number}:{line}",
    "diff": lambda line, _: f"+{line}",
    "Windows": lambda line, _: f"{line}\r",
}


def shown(text, view):
    return "".join(VIEWS[view](line, at) + "\n" for at, line in enumerate(text.splitlines(), 1))


def letters(dice, count, alphabet=ALNUM):
    return "".join(dice.choices(alphabet, k=count))


def value_for(marker, dice):
    words = dice.sample(_WORDS.split(), 4)
    match marker:
        case "HUMAN":
            first = dice.choice([words[0], words[0].title(), words[0].title() + words[1].title()])
            return first + str(dice.choice([7, 42, 123, 2024])) + dice.choice(["", "!"])
        case "SYMBOLS":
            return letters(dice, dice.choice([14, 20, 32]), ALNUM + "!%&()*+-=?@^_~")
        case "ALNUM":
            return letters(dice, dice.choice([16, 24, 32, 40]))
        case "HEX":
            return dice.randbytes(dice.choice([16, 20, 32])).hex()
        case "BASE64":
            return base64.b64encode(dice.randbytes(dice.choice([24, 32, 64]))).decode()
        case "UUID":
            return str(uuid.UUID(bytes=dice.randbytes(16), version=4))
        case "WEAK":
            return words[0]
        case "PHRASE":
            return "-".join(words)
    raise ValueError(marker)


def filled(template, dice, view="plain"):
    """Returns a file's text, and the span of each secret in it."""
    text, spans = "", []
    for index, piece in enumerate(MARKER.split(shown(template, view))):
        if index % 2:
            piece = value_for(piece, dice)
            spans.append((len(text), len(text) + len(piece)))
        text += piece
    return text, spans


def secret_files(name):
    path = Path(__file__).with_name(f"secret_files_{name}.toml")
    return tomllib.loads(path.read_text("utf-8"))["files"]


def vendor_keys(dice):
    upper, url_safe = string.ascii_uppercase + "234567", ALNUM + "_-"
    digits, hexadecimal = string.digits, "0123456789abcdef"
    shapes = [
        ("AI" "za", 35, url_safe),
        ("A" "Q.", 50, url_safe),
        ("ya" "29.", 120, url_safe),
        ("GOC" "SPX-", 28, url_safe),
        ("s" "k-", 48, ALNUM),
        ("s" "k-", 32, hexadecimal),
        ("s" "k-proj-", 150, url_safe),
        ("s" "k-ant-api03-", 95, url_safe),
        ("AK" "IA", 16, upper),
        ("gh" "p_", 36, ALNUM),
        ("github" "_pat_", 82, ALNUM + "_"),
        ("gl" "pat-", 20, url_safe),
        (f"xo" f"xb-{letters(dice, 12, digits)}-{letters(dice, 13, digits)}-", 24, ALNUM),
        ("s" "k_live_", 99, ALNUM),
        ("wh" "sec_", 32, ALNUM),
        (f"S" f"G.{letters(dice, 22)}.", 43, url_safe),
        ("np" "m_", 36, ALNUM),
        ("h" "f_", 34, string.ascii_letters),
        (f"{letters(dice, 10, digits)}:A" "A", 33, url_safe),
        ("do" "p_v1_", 64, hexadecimal),
        ("g" "b-", 48, hexadecimal),
    ]  # fmt: skip
    return [prefix + letters(dice, count, alphabet) for prefix, count, alphabet in shapes]


def private_key(dice, size=1190, kind=""):
    """Returns a PEM file, and the lines that are secret."""
    lines = textwrap.wrap(base64.b64encode(dice.randbytes(size)).decode(), 64)
    begin, end = (f"-----{word} {kind}PRIVATE " + "KEY-----" for word in ("BEGIN", "END"))
    return "\n".join([begin, *lines, end, ""]), lines


def jwt(dice):
    """Returns the claims, which stay, and the signature."""
    head, claims = ({"alg": "HS256"}, {"sub": letters(dice, 8)})
    parts = [json.dumps(head).encode(), json.dumps(claims).encode(), dice.randbytes(32)]
    *open_parts, signature = (base64.urlsafe_b64encode(p).rstrip(b"=").decode() for p in parts)
    return ".".join(open_parts) + ".", signature
