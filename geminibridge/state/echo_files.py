"""Each client's `EchoRecord`, in a file that several bridges may share."""

from pathlib import Path

from pydantic import ValidationError

from geminibridge.core.errors import SetupError
from geminibridge.core.log import log
from geminibridge.core.secrets import digest
from geminibridge.policy.masking.echoes import EchoRecord
from geminibridge.system.files import locked, private_folder, write_private
from geminibridge.system.watching import NO_FILE, file_version


class EchoFiles:
    """An `EchoStore`."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def version(self, client_id: str | None) -> object:
        version = file_version(self._path(client_id))
        return None if version == NO_FILE else version

    def read(self, client_id: str | None) -> EchoRecord:
        path = self._path(client_id)
        try:
            return EchoRecord.model_validate_json(path.read_bytes())
        except FileNotFoundError:
            return EchoRecord()
        except (OSError, ValidationError):
            raise SetupError(
                f"The request was not sent, because {self._folder.name}/{path.name} in the state "
                "folder cannot be read, so a secret might not be masked. Delete that file, and do "
                "not resume this client's earlier conversations if they held secrets.",
                cause="the record of restored secrets cannot be read",
            ) from None

    def add(self, client_id: str | None, new: EchoRecord) -> bool:
        path = self._path(client_id)
        try:
            private_folder(self._folder)
            with locked(path):
                write_private(path, self.read(client_id).merged(new).model_dump_json())
        except (OSError, SetupError):
            log.warning("echoes_not_stored", file=str(path))
            return False
        return True

    def _path(self, client_id: str | None) -> Path:
        return self._folder / f"{digest(client_id or '').hex()[:16]}.json"
