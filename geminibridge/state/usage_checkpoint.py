"""A second copy of the latest totals, by which a usage file that has lost spending is noticed."""

from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from geminibridge.engine.ledger import Account, Totals, UsageTotals
from geminibridge.system.files import write_private

_ROUNDING_ERROR = 1e-9  # USD


class _Checkpoint(BaseModel):
    version: Literal[1]
    tables: tuple[
        list[tuple[Account, Totals]], list[tuple[Account, Totals]], list[tuple[Account, Totals]]
    ]


def checkpoint_path(usage_file: Path) -> Path:
    return usage_file.with_suffix(".checkpoint.json")


def read_checkpoint(usage_file: Path) -> UsageTotals:
    """Returns the totals, or none if they cannot be read: the usage file then stands alone."""
    try:
        checkpoint = _Checkpoint.model_validate_json(checkpoint_path(usage_file).read_bytes())
    except (OSError, ValidationError):
        return UsageTotals()
    return UsageTotals(*map(dict, checkpoint.tables))


def write_checkpoint(usage_file: Path, totals: UsageTotals) -> None:
    by_model, by_client, by_launch = (list(table.items()) for table in totals.tables)
    checkpoint = _Checkpoint(version=1, tables=(by_model, by_client, by_launch))
    write_private(checkpoint_path(usage_file), checkpoint.model_dump_json())


def lost_totals(
    stored: UsageTotals, known: UsageTotals, since: str, *, is_rolled_back: bool = False
) -> UsageTotals:
    """Returns what `stored` lacks of `known`, which it once held, from the day `since` on.

    Counts only grow. Money may fall when another bridge settles an estimate, so it tells only if
    the file `is_rolled_back`.
    """
    lost = UsageTotals()
    for now, before, missing in zip(stored.tables, known.tables, lost.tables, strict=True):
        for account, earlier in before.items():
            later = now.get(account)
            has_shrunk = (
                later is None
                or later.requests < earlier.requests
                or later.input_tokens < earlier.input_tokens
                or (is_rolled_back and later.charged_usd < earlier.charged_usd)
            )
            is_blank = not earlier.requests and earlier.charged_usd < _ROUNDING_ERROR
            if has_shrunk and not is_blank and account[0] >= since:
                difference = earlier.plus(later or Totals(), sign=-1)
                missing[account] = Totals._make(
                    None if value is None else max(value, 0) for value in difference
                )
    return lost
