"""Settings as people type them."""

from datetime import date
from pathlib import Path

import pytest
from structlog.testing import capture_logs

from geminibridge.config.setup import Setup
from geminibridge.core.errors import SetupError
from geminibridge.logs import DailyFile
from geminibridge.state.client_tokens import ClientTokens

pytestmark = pytest.mark.usefixtures("trusted")
SECRET = "pa$$word${HOME}#0123456789abcdefghijk"
CLEAN = f"PORT=1234\nBEARER_TOKEN={SECRET}\nALLOWED_HOSTS=a.lan,b.lan\nLOG_DIR=C:\\new\\logs\n"


def load(content, **flags):
    Path(".env").write_bytes(content if isinstance(content, bytes) else content.encode())
    return Setup.load(flags)


def each_line(template):
    return "".join(template.format(*line.split("=")) + "\n" for line in CLEAN.splitlines())


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
        f"# café\n{CLEAN}".encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.rstrip(),
        *map(each_line, ['{}="{}"', "{}='{}'", "export {}={}", "  {} = {}\t", "{}={} # why"]),
        *map(each_line, ['{}="{}" # "why"', "EXPORT {}={}"]),
        CLEAN.replace("a.lan,b.lan", '["a.lan", "b.lan"]'),
        f'# PORT=1\n\nQUEUE_TIMEOUT=\nDEBUG=1\nCERT="a\nPORT=2\nb"\n{CLEAN}',
        f'THEIRS="never closed\n{CLEAN}',
        f'THEIRS="never closed\n{CLEAN}MORE="a"',
        *map(each_line, ["set {}={}", '$env:{} = "{}"', "{}=\u201c{}\u201d", "\u200b{}={}\xa0"]),
    ],
    ids=lambda _: "",
)
def test_every_spelling_gives_the_clean_files_result(content):
    setup = load(content)
    assert setup.snapshot.warnings == []
    assert setup.settings == load(CLEAN).settings
    assert setup.settings.bearer_token.get_secret_value() == SECRET
    assert str(setup.settings.log_dir).endswith("C:\\new\\logs")
    assert (setup.settings.port, setup.settings.allowed_hosts) == (1234, ("a.lan", "b.lan"))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("PORT=canary", "plain whole number"),
        ("PORT=70000", "65535"),
        ("PORT canary", "NAME=value"),
        ("GOOGLE_GENAI_USE_VERTEXAI=canary", "true or false"),
        ('GEMINI_API_KEY="canary\nPORT=1"', "not closed"),
        ("QUEUE_TIMEOUT=nan", "finite"),
        ("HOST=canary-linux-gnu", "IP address"),
        ("HOST=0.0.0.0", "ALLOW_REMOTE"),
        ("BEARER_TOKEN=canary\nHOST=0.0.0.0\nALLOW_REMOTE=true", "too weak"),
        ("BEARER_TOKEN=your-secret-token-here", "placeholder"),
        ("BEARER_TOKEN=changeme", "placeholder"),
        ('BEARER_TOKEN="canary', "quotes"),
        ("BEARER_TOKEN=canary with spaces", "no spaces"),
        ("URL_KEY=canary", "at least 24"),
        (f"URL_KEY={'canary' * 6}\nBEARER_TOKEN={'canary' * 6}", "must differ"),
        ("ALLOWED_ORIGINS=*", "origins such as"),
        ("ALLOWED_HOSTS=*", "host names"),
        ("OLLAMA_URL=localhost:11434", "OLLAMA_HOST=127.0.0.1:11435"),
        ("OLLAMA_URL=ftp://canary", "an address such as"),
        ("PRO_MODEL=../canary", "Gemini model id"),
    ],
)
def test_a_mistake_gets_one_line_with_its_source_and_no_value(line, words):
    with pytest.raises(SetupError) as refused:
        load(line)
    (message,) = str(refused.value).splitlines()
    assert message.startswith(line.replace("=", " ").split()[0])
    assert ".env, line 1" in message
    assert words in message
    assert "canary" not in message


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("BEARER_TOKN=canary", "Did you mean BEARER_TOKEN?"),
        ("PROT=1", "Did you mean PORT?"),
        ("QUEUE_TIMEOUT_SECONDS=1", "Did you mean QUEUE_TIMEOUT?"),
        ("PORT=1\nPORT=2", "also set on line 1"),
        ("BEARER_TOKEN=canary", "under 32"),
    ],
)
def test_warnings(content, words):
    setup = load(content)
    (warning,) = setup.snapshot.warnings
    assert words in warning
    assert "canary" not in warning


@pytest.mark.parametrize("period", ["DAILY", "MONTHLY"])
@pytest.mark.parametrize(
    "line",
    [
        "{lower}_budget_usd: 5",
        "{lower}_budget_usd 5",
        "{upper} BUDGET USD=5",
        "{upper}_LIMIT_USD=5",
        "{upper}_LIMIT_USD: 5",
        '{upper}_LIMIT_USD="5',
        '"{upper}_BUDGET_USD": 5,',
        'set "{upper}_BUDGET_USD=5"',
        "- {upper}_BUDGET_USD=5",
        "{upper}_CAP=5",
        "GEMINI_MAX_{upper}_SPEND=5",
        "BUDGET=5",
        "{upper}_BUGDET_USD=5",
        "THEIRS=a{upper}_BUDGET_USD=5",
    ],
)
def test_a_cap_that_would_not_hold_stops_the_start(line, period):
    with pytest.raises(SetupError, match=r"^\w+_BUDGET_USD \(from .*\.env, line 2\)"):
        load(f"{period}_BUDGET_USD=\n" + line.format(upper=period, lower=period.lower()))


@pytest.mark.parametrize("line", ["bearer token: canary", "bearer_token canary"])
def test_so_does_a_setting_that_cannot_be_read(line):
    with pytest.raises(SetupError, match=r"^BEARER_TOKEN .*line 1\) cannot be read") as refused:
        load(line)
    assert "canary" not in str(refused.value)


def test_in_the_state_folder_no_line_is_another_programs(tmp_path):
    (tmp_path / "state/.env").write_text("# caps\n[bridge]\n\nfive dollars a day\n")
    with pytest.raises(SetupError, match=r"line 4\) cannot be read"):
        load("")


def test_a_cap_in_the_gemini_folder_stops_the_start(tmp_path):
    (tmp_path / "home/.gemini").mkdir(parents=True)
    (tmp_path / "home/.gemini/.env").write_text("DAILY_BUDGET_USD=5")
    with pytest.raises(SetupError, match=r"line 1\) has no effect in that file"):
        load("")
    assert load("DAILY_BUDGET_USD=4").settings.daily_budget_usd == 4


def test_other_programs_lines_get_no_warning():
    setup = load(
        "DB_PORT=1\nDB_LOG_LEVEL=x\nAWS_BUDGET=5\nEMAIL_DAILY_LIMIT=5\nLIMIT=5\nCOST=12\nDAYS=3\n"
        "db_host: x\n[section]\nsource other.env\n# daily budget: 5\n; DAILY_BUDGET_USD=5\n"
        'THEIRS="a\ndaily budget: 5\nb"\nGEMINI_API_KEY_2=k\nGEMINI_MODEL=x\n'
    )
    assert setup.snapshot.warnings == []


@pytest.mark.parametrize("word", ["true", "yes", "On", "1", "Y", "false", "no", "OFF", "0"])
def test_the_vertex_switch_is_like_any_other(word):
    setup = load(f"GOOGLE_GENAI_USE_VERTEXAI={word}\nWEB_SEARCH={word}")
    assert setup.settings.uses_vertex is setup.settings.web_search


def test_logs_outlast_a_clock_that_was_a_year_ahead(tmp_path):
    file = DailyFile(tmp_path, retention_days=2)
    for day in ("2026-01-01", "2026-01-02", "2027-01-02", "2026-01-03"):
        file.write("{}", date.fromisoformat(day))
    assert len([*tmp_path.glob("*.jsonl")]) == 4


def test_a_damaged_clients_file_is_logged_once_for_each_change(tmp_path):
    path = tmp_path / "clients.json"
    clients = ClientTokens(path)
    secret = clients.add("editor").encode()
    with capture_logs() as lines:
        for damage in ("{", "{", "[1"):
            if damage != path.read_text():
                path.write_text(damage)
            assert clients.holder_of(secret) is None
    assert [f"{path} is damaged" in line["event"] for line in lines] == [True, True]


def test_the_order_of_sources(tmp_path, monkeypatch):
    for folder, content in [("state", "PORT=4"), ("home/.gemini", "PORT=5\nGEMINI_API_KEY=k")]:
        (tmp_path / folder).mkdir(parents=True, exist_ok=True)
        (tmp_path / folder / ".env").write_text(content)
    assert load("").settings.port == 4
    assert load("").settings.gemini_api_key.get_secret_value() == "k"
    assert load("PORT=3").settings.port == 3
    monkeypatch.setenv("PORT", "2")
    assert load("PORT=3").settings.port == 2
    assert load("PORT=3", PORT="1").settings.port == 1
    monkeypatch.setenv("PORT", "x")
    with pytest.raises(SetupError, match=r"PORT \(from the environment\)"):
        load("")


def test_logs_go_beside_the_project_if_that_folder_exists(tmp_path):
    assert load("").state.log_folder == tmp_path / "state" / "logs"
    (tmp_path / "logs").mkdir()
    assert load("").state.log_folder == tmp_path / "logs"


def test_no_secret_is_in_a_repr():
    assert SECRET not in repr(load(f"{CLEAN}GEMINI_API_KEY=a{SECRET}\nHTTPS_PROXY=a:b@c").snapshot)
    assert "a:b@c" not in repr(load("HTTPS_PROXY=a:b@c").snapshot)


@pytest.mark.parametrize(
    ("typed", "value"), [("'it's'", "it's"), ('"a"b"', 'a"b'), ("\u201cx #y\u201d", "x #y")]
)
def test_quotes_hold_what_is_between_the_outer_ones(typed, value):
    assert load(f"GOOGLE_CLOUD_PROJECT={typed}\nPORT=1").settings.google_cloud_project == value


@pytest.mark.parametrize("name", ["DAILY_BUGDET", "DIALY_BUDGET", "MONTLY_BUDGET", "DAILYBUDGET"])
def test_a_cap_with_a_slip_and_no_unit_is_noticed(name):
    with pytest.raises(SetupError, match="would not hold"):
        load(f"{name}=1")
    assert load("MONTHLY_DIGEST=1").snapshot.warnings == []


@pytest.mark.parametrize("amount", ["0_50", "0,50"])
def test_a_separator_in_a_cap_is_refused(amount):
    with pytest.raises(SetupError, match="no comma or underscore"):
        load(f"DAILY_BUDGET_USD={amount}")
