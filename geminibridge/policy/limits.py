"""The owner's limits on history and time, and which of them apply to a caller."""

from dataclasses import dataclass, replace

from geminibridge.core.caller import Caller


@dataclass(frozen=True)
class HistoryLimits:
    """The limits on plain chat. A `window` of 0 keeps everything."""

    window: int
    max_messages: int | None
    max_message_chars: int
    is_window_set_by_owner: bool = False  # then it is the default for clients too
    fix: str = ""  # how one caller can have the limits lifted

    def for_caller(self, caller: Caller) -> "HistoryLimits | None":
        """Returns the limits that apply to a caller, if any do. They follow its token."""
        if not caller.client_id:
            command = f"`geminibridge client add {caller.client.lower()} --whole-history`"
            return replace(
                self, fix=f"Or give this tool a token that has no such limit: {command}."
            )
        if self.sends_whole_history(caller.whole_history):
            return None
        command = f"`geminibridge client set {caller.client} --whole-history`"
        return replace(self, fix=f"Or lift it for this tool alone: {command}.")

    def sends_whole_history(self, setting: bool | None) -> bool:
        """Says whether a client with that setting sends its whole history. None is the default."""
        if setting is not None:
            return setting
        return not (self.is_window_set_by_owner and self.window)


@dataclass(frozen=True)
class Limits:
    """All the owner's limits on a request. Times are in seconds."""

    history: HistoryLimits
    silence: float
    total: float
    may_search: bool = True
    masks_secrets: bool = True
    wait: float = 0  # for an upstream, by callers that are not a person watching
    silence_setting: str = ""  # the name that users know `silence` by
