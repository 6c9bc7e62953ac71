"""The real ollama server, with real small models, beside the bridge."""

import anthropic
import ollama
import openai
import pytest

from tests.clients.programs import EMBEDDER_WEIGHTS, WEIGHTS
from tests.conftest import strict
from tests.support.bridge import TOKEN, answer_of, error_of, eventually, user
from tests.support.servers import listening, spare_port

FRANCE = [user("What is the capital of France?")]
CHAT_TEMPLATE = (
    '"""{{ range .Messages }}<|im_start|>{{ .Role }}\n{{ .Content }}<|im_end|>\n{{ end }}'
    '<|im_start|>assistant\n"""'
)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_its_models_are_listed_truly_and_answer_in_every_dialect(desk, direct_bridge):
    port = spare_port()
    bridge = direct_bridge(OLLAMA_URL=f"127.0.0.1:{port}", GEMINI_CLI_TIMEOUT=120)
    assert f"Start it with OLLAMA_HOST=127.0.0.1:{port}" in bridge.command("doctor").stdout
    assert answer_of(bridge.chat()), "Gemini works while Ollama is down"

    desk.environment["OLLAMA_HOST"] = f"127.0.0.1:{port}"
    (desk.work / "Chat").write_text(
        f"FROM {WEIGHTS}\nTEMPLATE {CHAT_TEMPLATE}\nPARAMETER stop <|im_end|>"
    )
    with (
        listening(["bash", "-c", "exec ollama serve"], port, desk.work, desk.environment, 60),
        ollama.Client(f"127.0.0.1:{port}") as real,
        ollama.Client(bridge.url, headers={"x-api-key": TOKEN}) as through,
        strict(openai.OpenAI, f"{bridge.url}/v1") as sdk,
        strict(anthropic.Anthropic, bridge.url) as claude,
    ):
        desk.run("ollama create small -f Chat")
        # The command would flatten the folders, and so lose the model's own config.json.
        files = [*EMBEDDER_WEIGHTS.glob("*.*s*"), *EMBEDDER_WEIGHTS.glob("1_Pooling/*")]
        real.create(
            "vectors",
            files={str(f.relative_to(EMBEDDER_WEIGHTS)): real.create_blob(f) for f in files},
        )
        names = {"small:latest", "vectors:latest"}
        eventually(lambda: names <= {model.model for model in through.list().models}, 60)
        assert names <= {model.id for model in sdk.models.list()}
        for name in ("small", "vectors"):
            theirs, ours = real.show(name), through.show(name)
            assert ours.capabilities == theirs.capabilities
            assert context_of(ours) == context_of(theirs)

        exact = {"temperature": 0, "num_ctx": 333 * 3, "num_predict": 20}
        assert "Paris" in through.chat("small", FRANCE, options=exact).message.content
        assert real.ps().models[0].context_length < 2048, "num_ctx was passed on"
        asked = {"model": "small", "messages": FRANCE, "max_tokens": 20}
        assert (
            "Paris"
            in sdk.chat.completions.create(**asked, temperature=0).choices[0].message.content
        )
        assert (
            "Paris"
            in claude.messages.create(**asked, extra_body={"temperature": 0}).content[0].text
        )
        assert (
            "Paris" in sdk.responses.create(model="small", input=FRANCE, temperature=0).output_text
        )
        assert through.embed("vectors", "Hi").embeddings == real.embed("vectors", "Hi").embeddings
        assert (
            len(
                bridge.http.post("/v1/embeddings", json={"model": "vectors", "input": "Hi"}).json()[
                    "data"
                ][0]["embedding"]
            )
            == 384
        )
        assert bridge.anonymous("POST", "/api/chat", json=asked).status_code == 401

    assert error_of(bridge.chat(model="small")) == (502, "upstream_unreachable")
    assert answer_of(bridge.chat())


def context_of(shown):
    return shown.modelinfo[f"{shown.modelinfo['general.architecture']}.context_length"]
