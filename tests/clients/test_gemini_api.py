"""Google's own SDKs and CLI, and the streams that clients of Gemini's API must survive."""

import json
import shlex

import pytest

from tests.clients.programs import GOOGLE_NPM, GOOGLE_PIP
from tests.clients.reading import declared, embedded, results, said
from tests.standin.loopback import Cut, Reply
from tests.support.bridge import FLASH, GEMINI_KEY
from tests.support.programs import gemini_cli
from tests.support.upstream import calls, function_call, pause, says, text

GEMINI = f"node {shlex.quote(str(gemini_cli()))}"
BROKEN = Reply([text("Half"), pause(0.1), Cut()])
# Each prints the text as it comes, and then what went wrong.
STREAMS = {
    "google-genai": """
        import {GoogleGenAI} from "@google/genai";
        const {models} = new GoogleGenAI({});
        async function ask() {
            for await (const chunk of await models.generateContentStream({
                model: "gemini", contents: "Hi",
                config: {tools: [{functionDeclarations: [{name: "look"}]}]},
            })) console.log(chunk.text ?? "");
        }
        for (const _ of [1, 2]) await ask().catch(error => console.log("Failed:", error.message));
    """,
    "vercel-ai-google": """
        import {jsonSchema, streamText, tool} from "ai";
        const tools = {look: tool({inputSchema: jsonSchema({type: "object", properties: {}})})};
        const onError = ({error}) => console.log("Failed:", error.message);
        for (const _ of [1, 2]) {
            const seen = streamText({model, prompt: "Hi", tools, onError, includeRawChunks: true});
            for await (const part of seen.fullStream) {
                if (part.type == "text-delta") console.log(part.text);
                if (part.type == "raw" && !Object.keys(part.rawValue).length) console.log("");
            }
        }
    """,
}


@pytest.fixture(autouse=True)
def the_user_has_trusted_the_project(desk):
    desk.trust_in_gemini_cli()


def test_the_python_sdk(desk, settings_for, errand, upstream):
    answer = errand("read_note")
    source = """
from google import genai

def read_note() -> str:
    return open("note.txt").read()

client = genai.Client()
print(client.models.count_tokens(model="gemini", contents="Hi").total_tokens > 0)
found = client.models.embed_content(model="gemini-embedding-2", contents="Hi")
print(len(found.embeddings[0].values))
chat = client.chats.create(model="gemini", config={"tools": [read_note]})
print(chat.send_message("What is the code?").text)
print("".join(chunk.text or "" for chunk in chat.send_message_stream("Sure?")))
"""
    printed = desk.python(source, settings_for("google-genai"), GOOGLE_PIP)
    assert printed == ["True", "3072", answer, answer]
    assert_counted_embedded_and_chatted(upstream, answer)


def test_the_javascript_sdk(desk, settings_for, errand, upstream):
    answer = errand("read_note")
    source = """
        import {readFileSync} from "node:fs";
        import {GoogleGenAI} from "@google/genai";
        const {models, chats} = new GoogleGenAI({}), model = "gemini", contents = "Hi";
        console.log((await models.countTokens({model, contents})).totalTokens > 0);
        const found = await models.embedContent({model: "gemini-embedding-2", contents});
        console.log(found.embeddings[0].values.length);
        const tools = [{functionDeclarations: [{name: "read_note"}]}];
        const chat = chats.create({model, config: {tools}});
        const [{id, name}] = (await chat.sendMessage({message: "What is the code?"})).functionCalls;
        const functionResponse = {id, name, response: {output: readFileSync("note.txt", "utf8")}};
        console.log((await chat.sendMessage({message: {functionResponse}})).text);
        let text = "";
        for await (const chunk of await chat.sendMessageStream({message: "Sure?"}))
            text += chunk.text ?? "";
        console.log(text);
    """
    printed = desk.javascript(source, settings_for("google-genai"), GOOGLE_NPM)
    assert printed == ["true", "3072", answer, answer]
    assert_counted_embedded_and_chatted(upstream, answer)


def assert_counted_embedded_and_chatted(upstream, answer):
    assert upstream.received[0].target == f"/v1beta/models/{FLASH}:countTokens"
    assert embedded(upstream) == ["Hi"]
    assert said(upstream.last) == ["What is the code?", answer, "Sure?"]
    assert {each.headers["x-goog-api-key"] for each in upstream.received} == {GEMINI_KEY}


def test_the_javascript_sdk_uploads_a_file(desk, settings_for, upstream):
    data = b"0123456789" * 900_000  # two of the SDK's chunks
    (desk.work / "long.txt").write_bytes(data)
    source = """
        import {GoogleGenAI, createPartFromUri} from "@google/genai";
        const {files, models} = new GoogleGenAI({});
        const {name, uri, mimeType} = await files.upload({file: "long.txt"});
        console.log(uri);
        for await (const file of await files.list()) console.log(file.sizeBytes);
        const contents = [createPartFromUri(uri, mimeType), "Hi"];
        console.log((await models.generateContent({model: "gemini", contents})).text);
        await files.delete({name});
    """
    uri, *printed = desk.javascript(source, settings_for("google-genai"), GOOGLE_NPM)
    assert printed == [str(len(data)), "Hello there."]
    _, first, second, asked = [each for each in upstream.received if each.method == "POST"]
    assert first.raw + second.raw == data
    assert asked.body["contents"][0]["parts"][0]["fileData"]["fileUri"] == uri
    assert not upstream.storage.held[GEMINI_KEY]


@pytest.mark.parametrize("client", STREAMS)
def test_javascript_survives_keep_alives_and_reports_a_late_error(
    desk, direct_bridge, upstream, client
):
    settings = direct_bridge(GEMINI_CLI_TIMEOUT="0.2").command("connect", client).stdout
    shell, preamble = (settings, "") if client == "google-genai" else ("", settings)
    upstream.reply(says(pause(0.7), "Late"), BROKEN)
    printed = desk.javascript(preamble + STREAMS[client], shell, GOOGLE_NPM)
    assert printed[0] == "Late"  # a keep-alive is no chunk, or a chat would drop the turn
    late, half, failure = filter(None, printed)
    assert (late, half) == ("Late", "Half")
    assert failure.startswith("Failed:")
    assert "cut off" in failure
    assert len(upstream.received) == 2


def test_the_gemini_cli_reads_a_file_and_then_writes_one(desk, direct_bridge, upstream):
    settings = direct_bridge(GEMINI_CLI_TIMEOUT="0.2").command("connect", "gemini-cli").stdout
    (desk.work / "note.txt").write_text("The code is 4711.")
    upstream.reply(
        calls(function_call("read_file", "Zmlyc3Q=", file_path="note.txt")),
        calls(function_call("write_file", "c2Vjb25k", file_path="copy.txt", content="4711")),
        says(pause(0.7), "Copied."),  # after keep-alives
    )
    printed = desk.run(f"{settings}{GEMINI} --approval-mode auto_edit -p 'Copy the code.'")
    assert "Copied." in printed
    assert (desk.work / "copy.txt").read_text() == "4711"
    read, written = results(upstream.last)
    assert ("The code is 4711." in str(read), written["name"]) == (True, "write_file")
    assert all(signature in upstream.last.raw for signature in (b"Zmlyc3Q=", b"c2Vjb25k"))
    stream = f"/v1beta/models/{FLASH}:streamGenerateContent?alt=sse"
    assert [each.target for each in upstream.received] == [stream] * 3


def test_the_gemini_clis_side_call_may_pass_the_limits_on_plain_chat(desk, direct_bridge, upstream):
    settings = direct_bridge(MAX_MESSAGE_CHARS="1000").command("connect", "gemini-cli").stdout
    task = "Think hard. " * 200 + "Now."
    upstream.reply(says(json.dumps({"complexity_reasoning": "Hard.", "complexity_score": 99})))
    assert "Hello there." in desk.run(f"{settings}{GEMINI} -m auto -p '{task}'")
    choosing, working = upstream.received
    assert (declared(choosing), task in "".join(said(choosing))) == ([], True)
    assert "-pro" in working.target


def test_a_spent_cap_stops_the_gemini_cli_at_once(desk, direct_bridge, upstream):
    bridge = direct_bridge(DAILY_BUDGET_USD="0.000001")
    bridge.log_of(bridge.chat().raise_for_status())
    done = desk.attempt(f"{bridge.command('connect', 'gemini-cli').stdout}{GEMINI} -p Hi")
    assert done.returncode != 0
    assert "DAILY_BUDGET_USD" in done.stderr
    assert [line["status"] for line in bridge.logs() if line.get("client") == "gemini-cli"] == [429]
    assert len(upstream.received) == 1


def test_the_gemini_cli_reports_a_late_error(desk, settings_for, upstream):
    upstream.always = BROKEN
    done = desk.attempt(f"{settings_for('gemini-cli')}{GEMINI} -p Hi")
    assert done.returncode != 0
    assert "cut off" in done.stderr
    assert len(upstream.received) == 4  # it tries a broken stream again by itself
