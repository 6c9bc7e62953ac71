"""Keys from the settings that are in force."""

from collections.abc import Callable, Sequence

from geminibridge.config.setup import Setup
from geminibridge.core.errors import SetupError
from geminibridge.core.keys import Key, KeyRing


def key_ring(
    setup: Setup,
    names: Callable[[], Sequence[str]],
    *,
    keyless: Callable[[], str | None] = lambda: None,
    advice: str | None = None,
) -> KeyRing:
    """Makes a ring of the keys in the named variables.

    `keyless` names another way to sign in, if there is one.
    """

    def look_up() -> list[Key]:
        keys = [Key(*pair) for pair in setup.snapshot.values(names()).items()]
        for key in keys:
            if not (key.secret.isascii() and key.secret.isprintable()):
                raise SetupError(f"{key.label} holds a character that no key has. Paste it again.")
        if not keys and (other_way := keyless()):
            return [Key(other_way)]
        return keys

    usual = f"There is no key. Run `geminibridge config set {next(iter(names()), 'NAME')}`."
    return KeyRing(look_up, advice or usual)
