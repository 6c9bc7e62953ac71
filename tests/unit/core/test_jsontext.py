"""JSON from outside is read as Python's own parser reads it, within limits."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from geminibridge.core import jsontext

SCALARS = st.none() | st.booleans() | st.integers() | st.text()
DOCUMENTS = st.recursive(
    SCALARS | st.floats(allow_nan=False, allow_infinity=False),
    lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner),
    max_leaves=20,
)
# A short text and a long one are checked against the limits in different ways.
PADDINGS = pytest.mark.parametrize("padding", ["", " " * 5000], ids=["short", "long"])


@given(DOCUMENTS, st.booleans())
def test_it_agrees_with_pythons_own_json(document, is_ascii):
    assert jsontext.parse(json.dumps(document, ensure_ascii=is_ascii)) == document
    assert json.loads(jsontext.encode_utf8(document)) == document
    assert json.loads(jsontext.encode(document).decode("ascii")) == document


@given(st.text(["\ud83d", "\ude00", "\\", "u", "d", "8", "3", "a"]))
def test_only_lone_surrogates_are_replaced(text):
    repaired = text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    assert jsontext.parse(json.dumps({text: [text]})) == {repaired: [repaired]}


@PADDINGS
@pytest.mark.parametrize(("opening", "closing"), [("[", "]"), ('{"a":', "}")])
def test_the_depth_is_limited_exactly(opening, closing, padding):
    def nested(depth):
        return f"{opening * depth}1{closing * depth}{padding}"

    assert jsontext.parse(nested(jsontext.MAX_DEPTH))
    with pytest.raises(ValueError, match="nested more than"):
        jsontext.parse(nested(jsontext.MAX_DEPTH + 1))


@PADDINGS
def test_an_integer_has_at_most_100_digits_and_a_text_any_number(padding):
    assert jsontext.parse(f'[{"9" * 100}, "{"9[" * 200}"]{padding}')[0] == 10**100 - 1
    with pytest.raises(ValueError, match="over 100 digits"):
        jsontext.parse(f'[{{"a": -{"9" * 101}}}]{padding}')


@pytest.mark.parametrize("number", ["NaN", "Infinity", "-Infinity", "1e999"])
def test_a_number_is_finite(number):
    with pytest.raises(ValueError, match="infinite"):
        jsontext.parse(f"[{number}]")


def test_a_mistake_is_placed_and_not_quoted():
    with pytest.raises(ValueError, match=r"\(line 2, column \d+\)") as raised:
        jsontext.parse('{"é":\n secret}')
    assert "secret" not in str(raised.value)
