"""`geminibridge client`: a token for each tool."""

from typing import Annotated

import typer

from geminibridge.commands import completion
from geminibridge.commands.output import count_of, say
from geminibridge.commands.shared import Tier, WholeHistory, load_setup, model_option
from geminibridge.config.setup import Setup
from geminibridge.core.errors import SetupError
from geminibridge.state.client import Client
from geminibridge.state.client_settings import ClientSettings, ClientTier, parse_client_settings
from geminibridge.state.client_tokens import ClientTokens

Name = Annotated[
    str,
    typer.Argument(help="The client's name.", metavar="NAME", autocompletion=completion.clients),
]
Daily = Annotated[str | None, typer.Option(help="Its cap for a day, or none.", metavar="N")]
Monthly = Annotated[str | None, typer.Option(help="Its cap for a month, or none.", metavar="N")]
Model = Annotated[str | None, model_option("Send all its chat to this model, or none.")]
_ID_LENGTH = 8
app = typer.Typer()
group = typer.Typer(no_args_is_help=True)
app.add_typer(
    group,
    name="client",
    help="Give each tool a token of its own.",
    epilog="""\b
Examples:
  geminibridge client add my-script --daily-usd 2
  geminibridge client set codex --tier flex
  geminibridge client token zed --replace""",
)


@group.command()
def add(
    name: Annotated[str, typer.Argument(help="Its name, as logs and usage show it.")],
    daily_usd: Daily = None,
    monthly_usd: Monthly = None,
    whole_history: WholeHistory = None,
    model: Model = None,
    tier: Tier = None,
    monitor: Annotated[
        bool, typer.Option("--monitor", help="Let it read /metrics, and do nothing else.")
    ] = False,
) -> None:
    """Print a new client's secret. It cannot be shown again."""
    has_settings = any(
        value is not None for value in (daily_usd, monthly_usd, whole_history, model, tier)
    )
    if monitor and has_settings:
        raise SetupError("A monitor only reads /metrics, so --monitor takes no other option.")
    setup = load_setup()
    settings = _parse_settings(setup, daily_usd, monthly_usd, whole_history, model, tier)
    print(setup.state.clients.add(_resolve_name(setup, name), is_monitor=monitor, **settings))


@group.command("set")
def change(
    name: Name,
    daily_usd: Daily = None,
    monthly_usd: Monthly = None,
    whole_history: WholeHistory = None,
    model: Model = None,
    tier: Tier = None,
    mask_secrets: Annotated[
        bool | None,
        typer.Option(help="Mask the secrets that it sends, or let them through."),
    ] = None,
) -> None:
    """Change a client's caps, its history, its model, its tier or its masking."""
    setup = load_setup()
    settings = _parse_settings(setup, daily_usd, monthly_usd, whole_history, model, tier)
    if mask_secrets is not None:
        settings["mask_secrets"] = mask_secrets
    if not settings:
        raise SetupError(
            "Name a change: --daily-usd, --monthly-usd, --whole-history, --model, --tier or "
            "--mask-secrets."
        )
    name = _resolve_name(setup, name)
    was_made = setup.state.clients.change(name, **settings)
    if was_made:
        say(
            f"There was no client {name}, so it has been made. It has no token yet: `launch` "
            "and `connect` make one for the tool of that name."
        )


@group.command()
def revoke(
    name: Name,
    secret: Annotated[
        str | None,
        typer.Option(help="End only this token. Give its listed id, or itself.", metavar="TOKEN"),
    ] = None,
) -> None:
    """End a client and all its secrets, or one secret, at once."""
    setup = load_setup()
    name = _resolve_name(setup, name)
    if secret is None:
        setup.state.clients.revoke(name)
        say(f"Revoked {name}.")
    else:
        _revoke_secret(setup.state.clients, name, secret)


def _revoke_secret(tokens: ClientTokens, name: str, typed: str) -> None:
    secret_id = typed.strip()
    if len(secret_id) > _ID_LENGTH:
        holder, secret = tokens.find_secret(typed)
        if holder.id != tokens.named(name).id:
            raise SetupError(f"That token is the client {holder.name}'s. Name that one to end it.")
        secret_id = secret.id
    tokens.revoke_secret(name, secret_id)
    say(f"Ended the token {secret_id} of {name}.")
    if others := tokens.named(name).live_secrets():
        say(f"It still has {count_of(len(others), 'other token')}.")
    else:
        say(f"It has no token now. `geminibridge client token {name}` makes one.")


@group.command()
def token(
    name: Name,
    replace: Annotated[bool, typer.Option("--replace", help="End all its other tokens.")] = False,
    model: Annotated[str | None, model_option("The model to name in a tool's settings.")] = None,
) -> None:
    """Print a new token for a client, or a tool's settings with it."""
    from geminibridge import tools
    from geminibridge.commands.model_names import check_model_option
    from geminibridge.commands.tool_settings import print_settings

    setup = load_setup()
    check_model_option(model)
    client = setup.state.clients.named(_resolve_name(setup, name))
    secret = setup.state.clients.add_secret(client.name, ending_others=replace)
    say(f"{client.name} keeps its caps and its spending. {_describe_others(client, replace)}")
    if tool := tools.of_client(client):
        can_name_another = tool.names_model and not model
        remarks = ["They name the default model. For another, add --model."]
        print_settings(setup, tool, client, secret, model, remarks if can_name_another else [])
    else:
        print(secret)


def _describe_others(client: Client, have_ended: bool) -> str:
    others = client.live_secrets()
    if not have_ended:
        return f"It still has {count_of(len(others), 'other token')}."
    has_launch = any(other.lasts_for for other in others)
    of_launches = ", a running launch's among them" if has_launch else ""
    return f"That ended {count_of(len(others), 'other token')}{of_launches}."


@group.command("list")
def list_clients() -> None:
    """Show each client, what it has spent, and its live secrets."""
    from geminibridge.commands.client_list import print_clients, print_secrets

    setup = load_setup()
    tokens = setup.state.clients
    print_clients(tokens.all(), setup.state.usage_file, setup.settings.history_limits)
    print_secrets(tokens)


def _resolve_name(setup: Setup, typed: str) -> str:
    from geminibridge.tools import client_name

    return client_name(typed, setup.state.clients.all())


def _parse_settings(
    setup: Setup,
    daily_usd: str | None,
    monthly_usd: str | None,
    whole_history: bool | None,
    model: str | None,
    tier: ClientTier | None,
) -> ClientSettings:
    def check_model(name: str) -> None:
        from geminibridge.commands.model_names import router_for

        router_for(setup).check_pin(name)

    return parse_client_settings(
        check_model,
        daily_usd=daily_usd,
        monthly_usd=monthly_usd,
        whole_history=whole_history,
        model=model,
        tier=tier,
    )
