"""Remembers which optional fields a request had to do without, for the client's next ones.

A refusal can quote the caller's own schemas, and so name a field that the model takes well. So it
counts only for the same client, model and schemas, and only once a request has worked without it.
"""

from dataclasses import dataclass

from geminibridge.core import jsontext
from geminibridge.core.learned import Scope
from geminibridge.core.log import log
from geminibridge.core.secrets import digest
from geminibridge.policy.pipeline import Outbound

_LIFETIME = 1800


@dataclass(frozen=True)
class _RefusedFields:
    """A lesson."""

    names: frozenset[str]


def recall(outbound: Outbound) -> frozenset[str]:
    learned = outbound.target.learned
    if not learned.all(_RefusedFields):  # which spares most requests the digest
        return frozenset()
    refused = learned.get(_RefusedFields, _scope(outbound))
    return refused.names if refused else frozenset()


def remember(outbound: Outbound, names: frozenset[str]) -> None:
    target = outbound.target
    refused = _RefusedFields(names | recall(outbound))
    target.learned.remember(refused, _scope(outbound), _LIFETIME)
    log.warning(
        "optional_fields_left_out",
        provider=target.upstream.name,
        model=target.model,
        client=outbound.caller.client,
        fields=sorted(names),
    )


def _scope(outbound: Outbound) -> Scope:
    outline = outbound.outline
    schemas = [
        {tool.name: tool.parameters for tool in outline.tools},
        outline.json_output and outline.json_output.schema,
    ]
    request = outbound.scope
    return request._replace(traits=request.traits | {digest(jsontext.encode(schemas)).hex()})
