"""What the usage file does not tell of a launch that still runs.

It is a file in the launch's folder, so that it outlasts a bridge, and goes when the launch ends.
"""

from contextlib import suppress
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from geminibridge.system.files import write_private

FILE_NAME = "record.json"


class LaunchRecord(BaseModel):
    version: Literal[1] = 1
    models: dict[str, int] = {}  # with how many answers each gave
    fallbacks: dict[str, int] = {}  # by why the first choice gave none
    waited: float = 0
    masked: dict[str, str] = {}  # each secret's kind, by its placeholder
    conversation_id: str | None = None  # the tool's own
    last_model: str | None = None  # that answered the agent itself, and not a side request
    status_line: str = ""


def read_record(folder: Path) -> LaunchRecord:
    try:
        return LaunchRecord.model_validate_json((folder / FILE_NAME).read_bytes())
    except (OSError, ValidationError):
        return LaunchRecord()


def write_record(folder: Path, record: LaunchRecord) -> None:
    with suppress(OSError):  # the launch has ended, and has removed its folder
        write_private(folder / FILE_NAME, record.model_dump_json())
