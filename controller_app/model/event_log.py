"""Recent events with their reasons, for the log and the API."""

import logging
import time
from collections import deque
from collections.abc import Collection
from typing import NamedTuple

from controller_app.model.names import SwitchNames, find_mentioned_switches

LOG = logging.getLogger("splitctl")
MAX_UNSAVED_EVENTS = 10_000  # several times the link events when a large fabric starts
_WARNING_KINDS = frozenset({"error", "warning"})


class EventLogEntry(NamedTuple):
    """One logged event. `id` starts at 1, and `time` is Unix time."""

    id: int
    time: float
    kind: str
    text: str
    switches: tuple[int, ...]  # switches mentioned in `text`


class EventLog:
    """The most recent events, and the switch names used to format them."""

    def __init__(self) -> None:
        self.entries: deque[EventLogEntry] = deque(maxlen=500)
        # The history's thread removes these as it saves them.
        self.unsaved_entries: deque[EventLogEntry] = deque(maxlen=MAX_UNSAVED_EVENTS)
        self.names = SwitchNames()
        self._event_count = 0

    def set_switch_name(self, switch: int, name: str, connected: Collection[int]) -> bool:
        """Store the `name` that `switch` reports, and return whether any name changed."""
        previous_names = self.names
        self.names = previous_names.with_switch(switch, name, connected)
        return self.names != previous_names

    def log_event(self, kind: str, text: str) -> None:
        """Store and log an event, replacing the switch placeholders in `text` with names."""
        self._event_count += 1
        switches = find_mentioned_switches(text)
        text = self.names.substitute_names(text)
        self.entries.append(EventLogEntry(self._event_count, time.time(), kind, text, switches))
        self.unsaved_entries.append(self.entries[-1])
        LOG.log(logging.WARNING if kind in _WARNING_KINDS else logging.INFO, "%s: %s", kind, text)


class NullEventLog(EventLog):
    """An event log that discards events, for work with no effect such as a standby's planning."""

    def log_event(self, kind: str, text: str) -> None:
        """Discard the event."""
