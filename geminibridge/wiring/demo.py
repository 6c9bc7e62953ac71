"""The ledger for --demo."""

from geminibridge.core.records import Attempt, Caller, Record
from geminibridge.usage.stored_ledger import StoredLedger


class DemoLedger(StoredLedger):
    """Files every request under the provider `demo`, at no cost."""

    def book(self, caller: Caller, attempt: Attempt) -> None:
        attempt.provider, attempt.charge = "demo", 0
        super().book(caller, attempt)

    def settle(self, caller: Caller, attempt: Attempt) -> bool:
        attempt.cost = attempt.charge = 0
        return super().settle(caller, attempt)

    def count_request(self, record: Record) -> None:
        record.provider = "demo"
        super().count_request(record)
