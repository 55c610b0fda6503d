"""Selects the demands to plan for, schedules solves, and holds the active plan."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from controller_app.compiler.destination_routes import is_large_fabric
from controller_app.model.backoff import BackoffPolicy
from controller_app.model.event_log import EventLog
from controller_app.model.jobs import DemandMatrix, SolveJob, SolveResult
from controller_app.model.messages import SolveFinished
from controller_app.model.settings import ControllerSettings
from controller_app.model.topology import Pair, Split

IDLE_RATE = 0.02  # Mb/s; a pair that sends less has no demand
DEMAND_CHANGE_THRESHOLD = 0.05  # relative change of a measured demand that triggers a solve
SAMPLE_GROWTH_FACTOR = 1.25  # growth of the sample count that also triggers one
BACKGROUND_CHANGE_THRESHOLD = 0.05  # so does this change in a link's background utilization
MIN_SOLVE_INTERVAL = 0.5  # seconds between such solves
# A mean of many samples changes slowly, so the interval is at least this many seconds per sample.
SOLVE_INTERVAL_PER_SAMPLE = 0.1
HEADROOM = 1.25  # lets a metered demand double in three steps
# Backoff, in seconds, before a failed solve is retried. It doubles, as the cause may persist.
SOLVE_BACKOFF = BackoffPolicy(initial=0.5, maximum=30.0)
_SOLVER_SETTINGS = (
    *("p", "effective_objective", "method", "relaxation", "paths", "detours"),
    *(
        "max_stretch",
        "detour_above",
        "protect",
        "max_buckets",
        "switch_max_buckets",
        "costs",
        "planner",
    ),
)


def select_demands(
    settings: ControllerSettings, switches: Collection[int], measured: DemandMatrix
) -> dict[Pair, float | None]:
    """Return the declared demands, followed by the measured ones.

    An adaptive sender, such as TCP, never sends more than its allocation. If the plan sets rates, a
    measured demand is therefore multiplied by HEADROOM, so that it can grow to its true value.
    `balance` needs no headroom, because it moves traffic off a saturated link anyway.
    """
    demands = dict(settings.demands)
    sets_rates = settings.enforce_rates or settings.effective_objective != "balance"
    active = [entry for entry in measured.items() if entry[1] >= IDLE_RATE]
    for pair, rate in sorted(active) if settings.measure else ():
        demands.setdefault(pair, rate * HEADROOM if sets_rates else rate)
    return {
        pair: rate for pair, rate in demands.items() if pair[0] in switches and pair[1] in switches
    }


def _has_background_drift(old: SolveJob, new: SolveJob) -> bool:
    return any(
        abs(new.background.get(arc, 0) - old.background.get(arc, 0))
        > BACKGROUND_CHANGE_THRESHOLD * new.capacity[arc]
        for arc in (old.background.keys() | new.background.keys()) & new.capacity.keys()
    )


def _remove_idle_splits(splits: Mapping[Pair, Split], job: SolveJob) -> Mapping[Pair, Split]:
    """Remove idle pairs' splits that contain a detour. Other splits stay, to avoid changes, except
    on a large fabric, where an idle pair releases its group.
    """
    if is_large_fabric(job.edge_switch_count):
        return {pair: split for pair, split in splits.items() if pair in job.demands}
    idle = {pair: splits[pair] for pair in splits.keys() - job.demands.keys()}
    detoured = job.find_detoured_pairs(idle)
    return {pair: split for pair, split in splits.items() if pair not in detoured}


@dataclass(frozen=True)
class CompletedJob:
    """The last job that the solver finished, without its outdated splits, and its outcome."""

    job: SolveJob
    outcome: SolveResult


class SolveScheduler:
    """Holds the active splits, and decides when to run the solver again."""

    def __init__(self, event_log: EventLog) -> None:
        self.last_completed: CompletedJob | None = None
        self.splits: Mapping[Pair, Split] = {}
        self.running: SolveJob | None = None
        self.error = ""
        self._event_log = event_log
        self._reason = ""
        self._not_before = float("-inf")
        self._completed_at = float("-inf")
        self._backoff = SOLVE_BACKOFF.initial

    def get_outdated_reason(self, job: SolveJob) -> str:
        """Return why the active plan is outdated for `job`, or "". Measurements are ignored."""
        if self.last_completed is None:
            return "the first plan"
        old = self.last_completed.job
        if old.capacity != job.capacity:
            return "the topology changed"
        if any(getattr(old.settings, n) != getattr(job.settings, n) for n in _SOLVER_SETTINGS):
            return "the settings changed"
        if old.settings.pins != job.settings.pins:
            return "the pins changed"
        if old.weightless_switches != job.weightless_switches:
            return "the switches' bucket limits changed"
        if old.settings.demands != job.settings.demands or any(
            (pair in old.demands) != (pair in job.demands) for pair in job.settings.demands
        ):
            return "the declared demands changed"
        return "the setting measure changed" if old.settings.measure != job.settings.measure else ""

    def _has_demand_drift(self, job: SolveJob, now: float) -> bool:
        """Return True if the measurements have changed enough to justify another solve."""
        assert self.last_completed
        outcome = self.last_completed.outcome
        # Wait twice the last solve time, so that the solver never saturates a core.
        sample_count = min(len(job.demand_samples), len(self.last_completed.job.demand_samples))
        min_interval = max(
            MIN_SOLVE_INTERVAL, 2 * outcome.seconds, SOLVE_INTERVAL_PER_SAMPLE * sample_count
        )
        if now < self._completed_at + min_interval:
            return False
        old = self.last_completed.job.demands
        new = job.demands
        if old.keys() != new.keys() or self.last_completed.job.pinned != job.pinned:
            return True
        if _has_background_drift(self.last_completed.job, job):
            return True
        measured = new.keys() - job.settings.demands.keys()
        if measured and len(job.demand_samples) > SAMPLE_GROWTH_FACTOR * len(
            self.last_completed.job.demand_samples
        ):
            return True
        return new != old and any(
            abs((new[pair] or 0) - (rate or 0)) > DEMAND_CHANGE_THRESHOLD * (rate or 0)
            for pair, rate in old.items()
        )

    def schedule_job(self, job: SolveJob, now: float) -> SolveJob | None:
        """Return the job to solve now, or None if no solve is needed."""
        if self.running or now < self._not_before:
            return None
        if reason := self.get_outdated_reason(job):
            self.running = job
            self._reason = reason
        elif self._has_demand_drift(job, now):
            self.running = replace(job, forced=False)
            self._reason = "the measured demands changed"
        return self.running

    def set_current_splits(self, splits: Mapping[Pair, Split]) -> SolveJob:
        """Give the job just scheduled its `current` splits, and return it."""
        assert self.running
        self.running = replace(self.running, current=splits)
        return self.running

    def replace_job(self, job: SolveJob) -> None:
        """Replace the job just scheduled with `job`, and start from its splits."""
        self.running = job
        self.splits = job.current

    def handle_result(self, event: SolveFinished, now: float) -> None:
        """Process the result of the running job."""
        job = self.running
        outcome = event.outcome
        self.running = None
        assert job
        if outcome is None:
            self.error = f"no new plan, so the present routes stay: {event.error}"
            self._event_log.log_event("error", self.error)
            self._not_before = now + self._backoff
            self._backoff = SOLVE_BACKOFF.get_next_delay(self._backoff)
            return
        departed = (
            self.last_completed and self.last_completed.job.demands.keys() - job.demands.keys()
        )
        self.last_completed = CompletedJob(replace(job, current={}), outcome)
        self._completed_at = now
        self.error = ""
        self._backoff = SOLVE_BACKOFF.initial
        if outcome.kept:
            if departed:
                self.splits = _remove_idle_splits(self.splits, job)
            return
        self.splits = outcome.merge_splits(job, self.splits)
        if job.demands:
            gain = "" if outcome.gain is None else f", gaining {outcome.gain:.0%}"
            hedged = ", hedged against bursts" if outcome.hedge and outcome.hedge.saving else ""
            self._event_log.log_event(
                "plan",
                f"{self._reason}: the solver changes {len(outcome.changes)} of {len(job.demands)}"
                f" pairs{gain}; {job.settings.effective_objective} {outcome.value:.4g},"
                f" bound {outcome.bound:.4g} over {outcome.bound_scope}{hedged}",
            )
