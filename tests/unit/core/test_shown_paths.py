"""An unknown path is shown to the owner without anything that could be a secret."""

import pytest

from geminibridge.core.secrets import path_without_secrets


@pytest.mark.parametrize(
    ("path", "shown"),
    [
        ("/v1beta/chat/completion", "/v1beta/chat/completion"),
        (f"/v1/k/{'a' * 24}/models", "/v1/k/…/models"),
        ("/v1/gb-0123abcd:predict", "/v1/…:predict"),
        ("/short/v1", "/…/v1"),
        ("/\x1b[2J", "/…"),
    ],
)
def test_only_plain_words_are_shown(path, shown):
    assert path_without_secrets(path, ["short"]) == shown
