"""The variables that hold a secret, which no command prints or hands to a tool."""

from geminibridge.config.routes_file import RoutesFile

BUILT_IN_SECRETS = ("BEARER_TOKEN", "URL_KEY", "GEMINI_API_KEY", "GOOGLE_API_KEY")


def secret_names(routes: RoutesFile) -> list[str]:
    """Returns the built-in names, and those that the user's providers declare."""
    declared = (getattr(spec, "api_key_env", ()) for spec in routes.providers.values())
    return [*BUILT_IN_SECRETS, *(name for names in declared for name in names)]
