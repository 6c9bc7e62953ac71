"""Keys from the environment and the .env files."""

from collections.abc import Callable, Sequence

from geminibridge.config.environment import Environment
from geminibridge.core.errors import SetupError
from geminibridge.core.keys import Key, KeyRing


def key_ring(
    environment: Environment,
    names: Callable[[], Sequence[str]],
    *,
    keyless: Callable[[], str | None] = lambda: None,
    advice: str | None = None,
) -> KeyRing:
    """Makes a ring of the keys in the named variables.

    `keyless` names another way to sign in, if there is one.
    """

    def look_up() -> list[Key]:
        keys = [Key(*pair) for pair in environment.values(names()).items()]
        for key in keys:
            if not (key.secret.isascii() and key.secret.isprintable()):
                raise SetupError(f"{key.label} holds a character that no key has. Paste it again.")
        if not keys and (other_way := keyless()):
            return [Key(other_way)]
        return keys

    return KeyRing(look_up, advice or f"There is no key. Set {' or '.join(names())} in .env.")
