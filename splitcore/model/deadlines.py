"""The deadline of one solve, with its progress callback and warnings."""

import math
import time
from collections.abc import Callable, Hashable, Iterable

from splitcore.plan_warnings import PlanWarning, make_plan_warning

# Minimum time limit of a stage, so that a short limit does not interrupt a small problem.
_MIN_STAGE_SECONDS = 0.5


class TimeLimitError(Exception):
    """The time limit passed before a stage had anything to return."""


class IterationLimitError(Exception):
    """A linear program reached its simplex iteration limit."""


class Deadline:
    """Without a `time_limit`, elapsed time has no effect, so the solve is deterministic."""

    def __init__(
        self, time_limit: float | None = None, progress: Callable[[str], None] | None = None
    ) -> None:
        self.has_time_limit = time_limit is not None
        self.warnings: list[PlanWarning] = []
        self._expires_at = time.monotonic() + (math.inf if time_limit is None else time_limit)
        self._progress = progress

    @property
    def remaining(self) -> float:
        """Seconds left; inf without a limit."""
        return max(0.0, self._expires_at - time.monotonic())

    @property
    def expired(self) -> bool:
        """Whether the time limit has passed."""
        return self.remaining == 0

    def reserve_time(self, seconds: float) -> None:
        """Move the deadline `seconds` earlier, to leave time for post-processing."""
        self._expires_at -= seconds

    def create_stage_deadline(self, fraction: float) -> Deadline:
        """Return a deadline for one stage, with `fraction` of the remaining time."""
        if not self.has_time_limit:
            return self
        return Deadline(max(fraction * self.remaining, _MIN_STAGE_SECONDS), self._progress)

    def raise_if_expired(self) -> None:
        """Raise TimeLimitError if the time limit has passed."""
        if self.expired:
            raise TimeLimitError

    def report_progress(self, text: str) -> None:
        """Pass `text` to the progress callback, if there is one."""
        if self._progress:
            self._progress(text)

    def add_warning(self, code: str, description: str, subjects: Iterable[Hashable] = ()) -> None:
        """Add a warning to the plan, once."""
        if (warning := make_plan_warning(code, description, subjects)) not in self.warnings:
            self.warnings.append(warning)
