"""A stand-in for Code Assist, the service that a signed-in Gemini CLI calls."""

import json
from dataclasses import replace

from tests.standin.loopback import Received, json_reply, sse
from tests.standin.replies import refusal
from tests.support.systems import FOR_FETCH
from tests.support.upstream import google_rules

ACCESS_TOKEN = "a-made-up-access-token"
PROJECT = "a-project"
_ACCOUNT = {
    "loadCodeAssist": {"currentTier": {"id": "standard-tier"}, "cloudaicompanionProject": PROJECT},
    "retrieveUserQuota": {},
    "listExperiments": {},
    "fetchAdminControls": {},
    "recordCodeAssistMetrics": {},
}
GENERATE = "/v1internal:streamGenerateContent?alt=sse"


def signed_in_settings(upstream):
    """The variables that make the real CLI take the stand-in for Google, and a token as given."""
    return {
        "GOOGLE_GENAI_USE_GCA": "true",
        "GOOGLE_CLOUD_ACCESS_TOKEN": ACCESS_TOKEN,
        "GOOGLE_CLOUD_PROJECT": PROJECT,
        "CODE_ASSIST_ENDPOINT": upstream.url,
        **FOR_FETCH,
    }


def code_assist_rules(generate):
    """Holds the body under `request` to Vertex's rules, and puts each chunk under `response`."""
    vertex = google_rules(generate)

    def respond(received):
        if received.headers.get("authorization") != f"Bearer {ACCESS_TOKEN}":
            return refusal(401, "Request had invalid authentication credentials.")
        if (verb := received.target.removeprefix("/v1internal:")) in _ACCOUNT:
            return json_reply(_ACCOUNT[verb])
        if received.target != GENERATE:
            return refusal(404, "The requested URL was not found.")
        model, body = received.body["model"], dict(received.body["request"])
        body.pop("session_id", None)  # Code Assist's one addition to Vertex's fields
        target = f"/v1beta1/publishers/google/models/{model}:streamGenerateContent?alt=sse"
        reply = vertex(Received("POST", target, received.headers, json.dumps(body).encode()))
        return replace(reply, steps=[_wrapped(step) for step in reply.steps])

    return respond


def _wrapped(step):
    is_chunk = isinstance(step, bytes) and step.startswith(b"data: ")
    return sse({"response": json.loads(step.removeprefix(b"data: "))}) if is_chunk else step
