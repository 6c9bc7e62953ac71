"""Each framework runs a program of several steps, with the settings that `connect` prints."""

import pytest

from tests.clients.programs import AGENTS, GOOGLE_NPM, GOOGLE_PIP, NPM, PIP
from tests.clients.reading import embedded, results, said
from tests.support.bridge import FLASH
from tests.support.upstream import calls, function_call, says

NOTES = ["Oslo is cold.", "Rio is hot."]


@pytest.mark.parametrize(
    ("client", "environment"), [("vercel-ai", NPM), ("vercel-ai-google", GOOGLE_NPM)]
)
def test_vercel_ai(desk, settings_for, errand, upstream, client, environment):
    answer = errand("read_note")
    source = """
        import {readFileSync} from "node:fs";
        import {embed, generateText, jsonSchema, stepCountIs, streamText, tool} from "ai";
        const inputSchema = jsonSchema({type: "object", properties: {}});
        const execute = () => readFileSync("note.txt", "utf8");
        const tools = {read_note: tool({inputSchema, execute})};
        console.log((await embed({model: embeddingModel, value: "Hi"})).embedding.length);
        const messages = [{role: "user", content: "What is the code?"}];
        const first = await generateText({model, messages, tools, stopWhen: stepCountIs(3)});
        console.log(first.text);
        messages.push(...first.responseMessages, {role: "user", content: "Sure?"});
        console.log(await streamText({model, messages, tools}).text);
    """
    printed = desk.javascript(settings_for(client) + source, environment=environment)
    assert printed == ["3072", answer, answer]
    assert embedded(upstream) == ["Hi"]
    assert said(upstream.last) == ["What is the code?", answer, "Sure?"]


def test_openai_agents(desk, settings_for, errand, upstream):
    answer = errand("read_note")
    source = """
from agents import Agent, Runner, function_tool

@function_tool
def read_note() -> str:
    return open("note.txt").read()

agent = Agent(name="Clerk", instructions="Be brief.", tools=[read_note])
first = Runner.run_sync(agent, "What is the code?")
print(first.final_output)
print(Runner.run_sync(agent, "Sure?", previous_response_id=first.last_response_id).final_output)
"""
    assert desk.python(source, settings_for("openai-agents"), AGENTS) == [answer, answer]
    assert said(upstream.last) == ["What is the code?", answer, "Sure?"]
    assert FLASH in upstream.last.target


@pytest.mark.parametrize(
    ("client", "environment", "field"),
    [("pydantic-ai", AGENTS, "output"), ("pydantic-ai-google", GOOGLE_PIP, "return_value")],
)
def test_pydantic_ai(desk, settings_for, upstream, client, environment, field):
    upstream.reply(
        calls(function_call("weather", city="Oslo")),
        calls(function_call("final_result", degrees=-3)),
    )
    source = """
from pydantic import BaseModel
from pydantic_ai import Agent

class Report(BaseModel):
    degrees: int

def weather(city: str) -> str:
    return "-3 in " + city

print(repr(Agent(model, tools=[weather], output_type=Report).run_sync("Oslo?").output))
"""
    printed = desk.python(settings_for(client) + source, environment=environment)
    assert printed[-1] == "Report(degrees=-3)"
    assert [each["response"] for each in results(upstream.last)] == [{field: "-3 in Oslo"}]
    assert upstream.body["toolConfig"]["functionCallingConfig"]["mode"] == "ANY"


@pytest.mark.parametrize(
    ("client", "environment", "model"),
    [
        ("langchain", PIP, FLASH),
        # It drops the ids of tool calls, without which models from 3.5 on answer nothing.
        ("langchain-google", GOOGLE_PIP, "gemini-3.1-pro-preview"),
    ],
)
def test_langchain(desk, settings_for, upstream, client, environment, model):
    upstream.reply(calls(function_call("search", query=NOTES[1])))
    source = f'''
from langchain_core.tools import tool
from langchain_core.vectorstores import InMemoryVectorStore

store = InMemoryVectorStore.from_texts({NOTES}, embeddings)

@tool
def search(query: str) -> str:
    """The nearest note."""
    return store.similarity_search(query, k=1)[0].page_content

agent = model.bind_tools([search])
first = agent.invoke("Rio?")
history = [("user", "Rio?"), first, search.invoke(first.tool_calls[0])]
print("".join(piece.text for piece in agent.stream(history)))
'''
    settings = settings_for(client, "--model", model)
    assert desk.python(settings + source, environment=environment) == ["Hello there."]
    assert embedded(upstream) == [*NOTES, NOTES[1]]
    assert [each["response"] for each in results(upstream.last)] == [{"output": NOTES[1]}]


def test_llamaindex(desk, settings_for, upstream):
    upstream.reply(calls(function_call("notes", input=NOTES[1])), says("Hot."), says("Go."))
    source = f"""
import asyncio
from llama_index.core import Document, VectorStoreIndex
from llama_index.core.agent.workflow import FunctionAgent
from llama_index.core.tools import QueryEngineTool

index = VectorStoreIndex.from_documents([Document(text=note) for note in {NOTES}])
notes = QueryEngineTool.from_defaults(index.as_query_engine(similarity_top_k=1), name="notes")

async def main():
    print(await FunctionAgent(tools=[notes]).run("Rio?"))

asyncio.run(main())
"""
    assert desk.python(settings_for("llamaindex") + source) == ["Go."]
    assert embedded(upstream) == [*NOTES, NOTES[1]]
    (question,) = said(upstream.received[-2])
    assert [question.count(note) for note in NOTES] == [0, 2]  # as the query, and as what it found
    assert [each["response"] for each in results(upstream.last)] == [{"output": "Hot."}]
