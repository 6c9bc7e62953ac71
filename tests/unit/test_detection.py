"""What counts as a secret. Every one here is made up at run time."""

import json
import random
import re
import textwrap

import pytest

from geminibridge.core.secrets import redact
from geminibridge.detection.finder import find_secrets, replace_findings
from tests.support import made_up_secrets as made_up
from tests.support.made_up_secrets import VIEWS, filled, secret_files, shown


def dice():
    """Each test rolls its own, so that the order of the tests changes no value."""
    return random.Random(1)


def masked(text, field=""):
    return replace_findings(text, find_secrets(text, field), lambda *_: "#")


@pytest.mark.parametrize("around", ["{}", "see {}.", '"{}"', "a\\n{}\\n", "?k={}&b", "é {} 語"])
def test_every_vendors_key_wherever_it_stands(around):
    for seed in range(8):
        for key in made_up.vendor_keys(random.Random(seed)):
            text = masked(around.format(key))
            assert key[-12:] not in text
            assert text.startswith(around.partition("{")[0])


@pytest.mark.parametrize("view", VIEWS)
@pytest.mark.parametrize("size", [1190, 1191, 1152, 121, 48, 50])
def test_a_private_key_keeps_its_lines_and_their_prefixes(view, size):
    pem, lines = made_up.private_key(dice(), size, kind="RSA ")
    expected = pem
    for line in lines:
        expected = expected.replace(f"\n{line}\n", "\n#\n")
    assert masked(shown(pem, view)) == shown(expected, view)


def test_a_private_key_in_json_in_a_variable_and_in_part():
    pem, lines = made_up.private_key(dice())
    rows = pem.splitlines()
    forms = [json.dumps({"private_key": pem}), f'KEY="{pem}"', " ".join(rows)]
    for text in (*forms, "\n".join(rows[:9]), "\n".join(rows[9:])):
        assert [line for line in lines if line in masked(text)] == []
        assert masked(text).count("-----") == text.count("-----")
    assert json.loads(masked(forms[0]))["private_key"].count("\n") == len(rows)
    assert masked(pem, "private_key") == masked(pem)


def test_a_private_key_in_json_that_escapes_its_symbols():
    pem, _ = made_up.private_key(dice())
    text = json.dumps(pem).replace("/", "\\/").replace("+", "\\u002B")
    assert set(json.loads(masked(text)).splitlines()[1:-1]) == {"#"}


def test_an_app_password_with_spaces():
    groups = " ".join(textwrap.wrap(made_up.letters(dice(), 16, "bcdfghjklmn"), 4))
    assert masked(f"SMTP_PASSWORD={groups}\npassword: {groups}") == "SMTP_PASSWORD=#\npassword: #"


def test_only_a_jwts_signature():
    claims, signature = made_up.jwt(dice())
    assert masked(f"It gave {claims}{signature} back.") == f"It gave {claims}# back."


@pytest.mark.parametrize(
    "template",
    [
        "postgres://app:@@HUMAN@@@db:5432/app",
        "redis://:@@SYMBOLS@@@cache",
        "postgresql://postgres:@@WEAK@@@localhost/app",
        "postgres://app:a/@@ALNUM@@@db/app",
        "https://api.example.org/v1?key=@@ALNUM@@&sig=@@HEX@@",
        'API_KEYS = ["@@ALNUM@@"]',
        'SECRET_KEY = (\n    "@@ALNUM@@"\n)',
        "api_keys:\n  - @@HEX@@",
        "| password | @@HEX@@ |",
        '{"Name": "DB_PASSWORD", "Type": "SecureString", "Value": "@@HUMAN@@"}',
        "JWT_SECRET_PROD_EU_WEST=@@ALNUM@@",
        "\x1b[01;31m\x1b[KDB_PASSWORD\x1b[m\x1b[K=@@HUMAN@@\x1b[m",
        "DB_PASSWORD=@@HUMAN@@\0HOME=/home/me",
        "SECRET_KEY = '@@ALNUM@@$(@@ALNUM@@.*@@ALNUM@@'",
        "https://@@HEX@@@git.example.org/a.git",
        "app:@@HUMAN@@@tcp(db:3306)/app",
        "Server=db;Password=@@HUMAN@@;Encrypt=true",
        "Password=@@WEAK@@;Server=db",
        "jdbc:mysql://db/app?user=app&password=@@ALNUM@@&ssl=1",
        'curl -H "Authorization: Bearer @@ALNUM@@" -u me:@@HUMAN@@ localhost',
        "mysql -u root -p@@HUMAN@@ app",
        "redis-cli -h cache -a '@@SYMBOLS@@' ping",
        "CREATE USER app IDENTIFIED BY '@@HUMAN@@';",
        "<password>@@HUMAN@@</password>",
        "machine a.example login me password @@ALNUM@@",
        '{"output": "A=1\\nDB_PASSWORD=@@HUMAN@@\\nTOKEN=\\"@@HEX@@\\"\\n"}',
        "DB_PASSWORD=@@HUMAN@@'@@ALNUM@@ # the old one",
    ],
)
def test_addresses_commands_and_escaped_text(template):
    text, _ = filled(template, dice())
    expected = made_up.MARKER.sub("#", template)
    expected = re.sub(r"a/#|#'#|#\$\(#\.\*#", "#", expected)
    assert masked(text) == f"{expected}\n"


@pytest.mark.parametrize(
    "text",
    [
        "DB_PASSWORD=${DB_PASSWORD}",
        "API_KEY=your-api-key-here",
        "SECRET_KEY=changeme",
        "password: ${{ secrets.DB_PASSWORD }}",
        "TOKEN=$(cat /run/secrets/token)",
        "PASSWORD_FILE=/run/secrets/db",
        'password = os.environ["DB_PASSWORD"]',
        "connect(user=user, password=password)",
        "    api_key=self.api_key,",
        "    password: str | None = None",
        "    password = new_password",
        "  apiKey: string;",
        '"password": "Enter your password"',
        'token = "identifier"',
        "max_tokens=4096",
        "--- PASS: TestParseV2 (0.00s)\nPASS: test_utf8_decode",
        "'password' => 'required|confirmed|min:8',",
        '"generate-password": "^1.7.1",',
        "  secret: process.env.JWT_SECRET!",
        "existingSecret: postgresql-ha",
        "PWD=/home/me/c++/oauth2proxy4k8s",
        "http://localhost:8080/users/me@example.org",
        "postgres://user:password@localhost/db",
        "postgres://app:${DB_PASSWORD}@db/app",
        "http://localhost:8080?mail=a@b.example",
        "git@github.com:a/b.git, or ssh://git@host/a",
        "pip install sk-learn-extra-tools-for-data",
        'HEADER = "-----BEGIN ' + 'PRIVATE KEY-----"\ndef readWholePrivateKeyFromThisFile(): ...',
        '"integrity": "sha512-' + made_up.letters(dice(), 86) + '=="',
        "commit " + dice().randbytes(20).hex(),
    ],
)
def test_references_samples_and_expressions_are_no_secrets(text):
    assert masked(text) == text


def share_found(files):
    found = []
    for file in files:
        for view in VIEWS:
            text, spans = filled(file["text"], random.Random(view + file["name"]), view)
            findings = find_secrets(text)
            found += [any(a <= start and end <= b for a, b, _ in findings) for start, end in spans]
    return sum(found) / len(found)


@pytest.mark.parametrize(("name", "least"), [("tuned", 0.99), ("held_out", 0.95)])
def test_realistic_files_as_tools_show_them(name, least):
    assert share_found(secret_files(name)) >= least


def test_the_logs_and_the_inspector_use_the_same_rules():
    text, ((start, end),) = filled("It said DB_PASSWORD=@@HUMAN@@ and stopped.", dice())
    assert redact(text) == text.replace(text[start:end], "[redacted]")
