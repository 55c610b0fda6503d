"""The severity of topology changes, and the debouncing of route updates."""

from collections.abc import Callable
from enum import IntEnum

MAX_DEBOUNCE_DELAY = 1.0  # seconds, for non-urgent topology changes
DISCOVERY_RATE = 600  # ports per second, on a slow machine
QUIET_FRACTION = 0.1  # of that delay; this long without a further change ends it early


class ChangeSeverity(IntEnum):
    """The severity of the changes since the last report. Severities combine by maximum."""

    NONE = 0
    CHANGED = 1
    URGENT = 2  # packets may be getting lost


class TopologyDebouncer:
    """Accumulates the topology changes that routing has not yet processed."""

    def __init__(self) -> None:
        self.severity = ChangeSeverity.NONE
        self._first_at = 0.0
        self._last_at = 0.0

    def record_change(self, severity: ChangeSeverity, now: float) -> None:
        """Record a change of the given `severity`."""
        if not severity:
            return
        if not self.severity:
            self._first_at = now
        self._last_at = now
        self.severity = max(self.severity, severity)

    def flush_if_due(self, port_count: int, is_discovering: Callable[[], bool], now: float) -> bool:
        """Return True, and clear the pending changes, if the routes should be updated now."""
        # A large fabric takes longer to discover, and is more costly to route while incomplete.
        max_delay = max(MAX_DEBOUNCE_DELAY, port_count / DISCOVERY_RATE)
        quiet = now >= self._last_at + MAX_DEBOUNCE_DELAY * QUIET_FRACTION and (
            now >= self._last_at + max_delay * QUIET_FRACTION or not is_discovering()
        )
        if self.severity is ChangeSeverity.URGENT or quiet or now >= self._first_at + max_delay:
            self.severity = ChangeSeverity.NONE
            return True
        return False
