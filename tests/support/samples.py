"""Pieces of requests that many tests send."""

import base64

PNG = base64.b64encode(b"\x89PNG\r\n\x1a\n" + bytes(20)).decode()
PDF = base64.b64encode(b"%PDF-1.7 a page").decode()
WAV = base64.b64encode(b"RIFF\0\0\0\0WAVEfmt ").decode()
PNG_URL = f"data:image/png;base64,{PNG}"
PNG_PART = {"inlineData": {"mimeType": "image/png", "data": PNG}}
CITY = {"type": "object", "properties": {"city": {"type": "string"}}, "required": ["city"]}
PLACEHOLDER_SIGNATURE = "skip_thought_signature_validator"


def tool(name="weather", parameters=CITY):
    function = {"name": name, "description": "Looks it up.", "parameters": parameters}
    return {"type": "function", "function": function}


def called(*ids, name="weather", arguments='{"city": "Oslo"}'):
    function = {"name": name, "arguments": arguments}
    calls = [{"id": each, "type": "function", "function": function} for each in ids]
    return {"role": "assistant", "content": None, "tool_calls": calls}


def result(call_id, content):
    return {"role": "tool", "tool_call_id": call_id, "content": content}


def turn(role, *texts):
    return {"role": role, "parts": [{"text": text} for text in texts]}


def response_part(output, name="weather"):
    return {"functionResponse": {"name": name, "response": {"output": output}}}
