"""Exponential backoff."""

from typing import NamedTuple


class BackoffPolicy(NamedTuple):
    """A delay, in seconds, that starts at `initial` and doubles up to `maximum`."""

    initial: float
    maximum: float

    def get_next_delay(self, previous: float = 0.0) -> float:
        """Return the delay that follows `previous`, which is 0 before the first failure."""
        return min(max(2 * previous, self.initial), self.maximum)
