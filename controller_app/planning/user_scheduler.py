"""Schedules the calls of a user's planner, and holds the splits that it returned."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from controller_app.compiler.intent import RoutingIntent
from controller_app.compiler.local_routes import redistribute_failed_weight
from controller_app.model.event_log import EventLog
from controller_app.model.messages import SolveFinished
from controller_app.model.settings import ControllerSettings
from controller_app.model.topology import Arc, NetworkTopology, Pair, Split
from splitcore.planner_spec import PlannerSpec


@dataclass(frozen=True)
class UserPlanFinished(SolveFinished):
    """The result of a job for the user's planner, or the error that prevented one."""


class UserPlannerStatus(NamedTuple):
    """The planner's `name`, its completed `calls`, and the `error` of the last call or None."""

    name: str
    calls: int
    error: str | None


class _CallInputs(NamedTuple):
    """The inputs whose change triggers a call before the interval has elapsed."""

    planner: PlannerSpec | None
    p: int
    interval: float
    capacity: Mapping[Arc, float]
    avoided: frozenset[Arc]

    @classmethod
    def from_intent(cls, intent: RoutingIntent) -> _CallInputs:
        settings, topology = intent.settings, intent.topology
        return cls(
            settings.planner,
            settings.p,
            settings.planner_interval,
            topology.capacity,
            topology.avoided,
        )


class UserPlannerScheduler:
    """Runs one call at a time. A failed call leaves the splits as they are."""

    def __init__(self) -> None:
        self._splits: Mapping[Pair, Split] = {}
        self._started: _CallInputs | None = None
        self._completed: _CallInputs | None = None
        self._is_running = False
        self._due_at = float("-inf")
        self._call_count = 0
        self._error: str | None = None

    def is_call_due(self, intent: RoutingIntent, now: float) -> bool:
        """Return True if the planner should be called now."""
        if self._is_running or not intent.settings.planner:
            return False
        return now >= self._due_at or self._started != _CallInputs.from_intent(intent)

    def start_call(self, intent: RoutingIntent, now: float) -> None:
        """Record the start of a call, and schedule the next one at a fixed rate."""
        self._started = _CallInputs.from_intent(intent)
        self._is_running = True
        interval = intent.settings.planner_interval
        is_on_time = 0 <= now - self._due_at < interval / 2
        self._due_at = (self._due_at if is_on_time else now) + interval

    def handle_result(self, event: UserPlanFinished, event_log: EventLog) -> bool:
        """Process the result of the running call. Return True if the splits changed."""
        self._is_running = False
        self._completed = self._started
        self._call_count += 1
        if event.outcome is None:
            if self._error is None:  # A message may differ at each call, so only one is logged.
                event_log.log_event("error", f"the planner failed: {event.error}")
            self._error = event.error
            return False
        if self._error is not None:
            event_log.log_event("plan", "the planner has recovered")
        previous, self._splits, self._error = self._splits, event.outcome.changes, None
        return self._splits != previous

    def has_result(self, settings: ControllerSettings) -> bool:
        """Return True unless the first call of the configured planner at this p is pending."""
        return not settings.planner or (
            self._completed is not None and self._completed[:2] == (settings.planner, settings.p)
        )

    def get_splits(
        self, settings: ControllerSettings, topology: NetworkTopology
    ) -> dict[Pair, Split]:
        """Return the planner's splits on usable paths. A pair that has none is left out."""
        if not settings.planner:
            return {}
        usable = topology.capacity.keys() - topology.avoided
        return {
            pair: repaired
            for pair, split in self._splits.items()
            if (
                repaired := redistribute_failed_weight(
                    split, [usable.issuperset(k) for k, _ in split]
                )
            )
        }

    def get_status(self, settings: ControllerSettings) -> UserPlannerStatus | None:
        """Return the status of the configured planner, or None if there is none."""
        if not settings.planner:
            return None
        return UserPlannerStatus(str(settings.planner), self._call_count, self._error)
