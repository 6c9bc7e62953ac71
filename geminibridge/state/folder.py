"""The state folder, and what is kept where in it."""

from pathlib import Path

from geminibridge.settings import Settings
from geminibridge.state.client_tokens import ClientTokens
from geminibridge.state.mask_key import MaskKey
from geminibridge.state.owner_secret import OwnerSecret, unwritable_state_error
from geminibridge.state.running_bridges import RunningBridges
from geminibridge.system.files import private_folder


class State:
    def __init__(self, home: Path, settings: Settings, default_log_folder: Path) -> None:
        # A folder that is named for the bridge is its own. Any other may be shared.
        is_dedicated = "geminibridge" in home.name.lower()
        expected_files = ("*",) if is_dedicated else (".env", "geminibridge.toml")
        try:
            self.home = private_folder(home, holding=expected_files)
        except OSError as error:
            raise unwritable_state_error(home, error) from None
        self.bridges = RunningBridges(home / "running")
        self.clients = ClientTokens(home / "clients.json", self.bridges.require_same_release)
        self.token = OwnerSecret(settings.bearer_token, home / "token", self.clients.retire)
        self.url_key = OwnerSecret(settings.url_key, home / "url-key", self.clients.retire)
        self.mask_key = MaskKey(home / "mask-key.json")
        self.note_file = home / "notes.sqlite3"
        self.usage_file = home / "usage.sqlite3"
        self.models_file = home / "models.json"
        self.ownership_file = home / "ownership.sqlite3"
        self.echo_folder = home / "echoes"
        self.launch_folder = home / "launches"
        self.cli_folder = home / "cli"
        self.login_folder = home / "login"
        self.log_folder = settings.log_dir or default_log_folder
