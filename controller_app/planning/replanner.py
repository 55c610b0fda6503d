"""The core's interface to planning: takes measurements and the intent, returns jobs and plans."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

from controller_app.compiler import bucket_replication
from controller_app.compiler.group_table_limits import get_bucket_limit
from controller_app.compiler.intent import RoutingIntent
from controller_app.compiler.route_decoder import decode_splits, warm_start_job
from controller_app.compiler.rule_compiler import RuleCompiler
from controller_app.model.event_log import EventLog
from controller_app.model.jobs import BucketLimits, SolveJob, SolveResult, UserCall
from controller_app.model.messages import SolveFinished
from controller_app.model.rules import Rule, RuleKey
from controller_app.model.settings import ControllerSettings
from controller_app.model.topology import Arc, NetworkTopology, Pair, Split, SwitchPort
from controller_app.planning.history import DemandHistory
from controller_app.planning.planner import SolveScheduler, select_demands
from controller_app.planning.user_scheduler import UserPlanFinished, UserPlannerScheduler
from controller_app.telemetry.traffic import TrafficEstimator
from splitcore.planner_spec import MAX_HISTORY_MATRICES

CHECKS_PER_POLL = 4  # measurements change only once per poll, so more checks would be redundant


class NewPlan(NamedTuple):
    """The splits and rates to install. Rates are in Mb/s."""

    splits: Mapping[Pair, Split]
    rates: Mapping[Pair, float]


class PlanningCoordinator:
    """Schedules the solver and the user's planner, and merges their results into plans.

    It persists across leader changes, like the demand history. Call `reset_plan` before use.
    """

    def __init__(self, traffic: TrafficEstimator, totals: dict[str, float]) -> None:
        self._traffic = traffic
        self._totals = totals
        self._history = DemandHistory()
        self._abandoned_job_count = 0  # submitted before `reset_plan`, and still running
        self.planner = SolveScheduler(EventLog())
        self.user_planner = UserPlannerScheduler()

    def reset_plan(self, compiler: RuleCompiler, event_log: EventLog) -> None:
        """Discard the plan, and ignore the result of any running job."""
        running = self.planner.running
        if running and running.demands:
            self._abandoned_job_count += 1
        self.planner = SolveScheduler(event_log)
        self._compiler = compiler
        self._event_log = event_log
        self._may_call_user_planner = False
        self._intent: RoutingIntent | None = None  # that of the latest job
        self._dirty = True
        self._checked_at = float("-inf")

    @property
    def is_check_due(self) -> bool:
        """Whether `check_plan` has new input to evaluate."""
        return self._may_call_user_planner or (self._dirty and not self.planner.running)

    @property
    def is_plan_pending(self) -> bool:
        """Whether a forced job is running, whose plan is applied regardless of its gain."""
        running = self.planner.running
        return running is not None and running.forced

    def mark_dirty(self) -> None:
        """Record that the topology or the settings may have changed."""
        self._dirty = self._may_call_user_planner = True

    def record_poll(self, switch: int, now: float) -> None:
        """Record that the counters of `switch` have been read."""
        self._history.record_poll(switch, now)

    def sample_demands(self, polling_interval: float, now: float) -> None:
        """Add a demand sample and schedule the user's planner, if due. Called on every tick."""
        if self._intent and self.user_planner.is_call_due(self._intent, now):
            self._may_call_user_planner = True
        if self._history.is_sample_due(polling_interval, now):
            self._history.record_sample(self._traffic.get_demands("latest"), now)
            self._dirty = True

    def schedule_check(self, polling_interval: float, now: float) -> None:
        """Schedule a check of the measurements. Called twice per second, except during a repair."""
        if now - self._checked_at >= polling_interval / CHECKS_PER_POLL:
            self._dirty = True

    def build_job(self, intent: RoutingIntent) -> SolveJob:
        """Return the job for `intent` with the current demands."""
        job = self._build_job_without_splits(intent)
        return replace(job, current=self._get_current_splits(job.demands) | dict(job.pinned))

    def _build_job_without_splits(self, intent: RoutingIntent) -> SolveJob:
        """Return what decides whether to solve. Most checks need no more."""
        settings = intent.settings
        estimate = self._history.estimate_demands(settings)
        # A switch that was polled for the first time is not in the history yet.
        measured = {**self._traffic.get_demands(), **estimate.mean}
        demands = select_demands(settings, intent.topology.roles, measured)
        capacity = intent.topology.get_preferred_arcs()
        # A pin that uses a drained link is hidden from the solver, like any such route.
        pinned = {
            pair: split
            for pair in filter(settings.pins.__contains__, demands)
            if (split := intent.pinned.get_split(pair))
            and all(intent.topology.avoided.isdisjoint(path) for path, _ in split)
        }
        user_splits = self.user_planner.get_splits(settings, intent.topology)
        user_pairs = frozenset(user_splits.keys() & demands.keys() - pinned.keys())
        pinned |= {pair: user_splits[pair] for pair in sorted(user_pairs)}
        known = (
            self.planner.last_completed.job.capacity if self.planner.last_completed else capacity
        )
        return SolveJob(
            capacity,
            demands,
            {},
            settings,
            demand_samples=estimate.samples,
            edge_switch_count=len(intent.edge_switches),
            pinned=pinned,
            user_pairs=user_pairs,
            weightless_switches=self._get_replication_limits(settings),
            background=self._get_flood_loads() if settings.measure else {},
            new_arcs=frozenset(capacity.keys() - known.keys()),
        )

    def _get_current_splits(self, pairs: Collection[Pair]) -> dict[Pair, Split]:
        """Return the compiled splits of `pairs`, including those that still share a group."""
        splits = {pair: self._compiler.get_split(pair) for pair in pairs}
        return {pair: split for pair, split in splits.items() if split is not None}

    def _start_user_planner(
        self,
        intent: RoutingIntent,
        inherited: Mapping[int, Mapping[RuleKey, Rule]] | None,
        now: float,
    ) -> SolveJob:
        """Return the job for a call of the user's planner. `inherited` is as for `check_plan`."""
        self.user_planner.start_call(intent, now)
        settings = intent.settings
        measured = self._traffic.get_demands()
        # A declared rate overrides the measured one. An elastic demand has the measured rate.
        demands = {
            pair: measured.get(pair, 0.0) if settings.demands.get(pair) is None else rate
            for pair, rate in select_demands(settings, intent.topology.roles, measured).items()
        }
        capacity = intent.topology.get_preferred_arcs()
        loads = {arc: self._traffic.get_latest_load(SwitchPort(*arc[:2])) for arc in capacity}
        splits = self._compiler.get_splits() | self._get_current_splits(demands)
        if inherited is not None:
            splits |= decode_splits(inherited, capacity, splits, settings.p)
        samples = tuple(self._history.samples)[-MAX_HISTORY_MATRICES:]
        return SolveJob(
            capacity,
            demands,
            splits,
            settings,
            demand_samples=samples,
            user_call=UserCall(loads, now),
        )

    def _get_flood_loads(self) -> dict[Arc, float]:
        trees = {switch: ingress.tree for switch, ingress in self._compiler.ingress.items()}
        return self._traffic.flooding.get_arc_loads(trees)

    def _get_replication_limits(self, settings: ControllerSettings) -> dict[int, BucketLimits]:
        """Return the bucket limits of the edge switches that use bucket replication, if limited."""
        limits_by_switch = {
            switch: BucketLimits(
                ingress.features.max_group_buckets,
                get_bucket_limit(switch, ingress.features, settings),
            )
            for switch, ingress in self._compiler.ingress.items()
            if bucket_replication.is_required(ingress.features, settings)
        }
        return {switch: limits for switch, limits in limits_by_switch.items() if any(limits)}

    def check_plan(
        self,
        intent: RoutingIntent,
        inherited: Mapping[int, Mapping[RuleKey, Rule]] | None,
        now: float,
    ) -> SolveJob | NewPlan | None:
        """Return a job for a planner, a plan that needs no solver, or None if nothing is due.

        During a takeover, `inherited` holds each switch's rules, which the first plan starts from.
        """
        self._intent = intent
        self._may_call_user_planner = False
        if self.user_planner.is_call_due(intent, now):
            return self._start_user_planner(intent, inherited, now)
        if self.planner.running:
            return None
        self._dirty = False
        self._checked_at = now
        job = self.planner.schedule_job(self._build_job_without_splits(intent), now)
        if job is None:
            return None
        job = self.planner.set_current_splits(
            self._get_current_splits(job.demands) | dict(job.pinned)
        )
        if inherited is not None and self.planner.last_completed is None:
            job = warm_start_job(job, inherited)
            self.planner.replace_job(job)
        if job.demands:
            return job
        return self._apply_result(SolveFinished(SolveResult(kept=not job.forced)), now)

    def handle_result(self, event: SolveFinished, now: float) -> NewPlan | None:
        """Process a planner's result. Return the active plan, or None if it failed or is stale."""
        if isinstance(event, UserPlanFinished):
            is_changed = self.user_planner.handle_result(event, self._event_log)
            return self._merge_plans() if is_changed else None
        if self._abandoned_job_count:
            self._abandoned_job_count -= 1
            return None
        return self._apply_result(event, now)

    def _apply_result(self, event: SolveFinished, now: float) -> NewPlan | None:
        self.planner.handle_result(event, now)
        self._dirty = True
        if event.outcome is None:
            self._totals["solver_errors"] += 1
            return None
        self._totals["solves"] += 1
        self._totals["plan_changes"] += not event.outcome.kept
        self._totals["solve_seconds"] += event.outcome.seconds
        return self._merge_plans()

    def _merge_plans(self) -> NewPlan | None:
        """Return the solver's splits, overridden by those of the user's planner."""
        if self._intent is None:
            return None  # The call was started in an earlier term.
        user_splits = self.user_planner.get_splits(self._intent.settings, self._intent.topology)
        completed = self.planner.last_completed
        rates = completed.outcome.rates if completed else {}
        return NewPlan({**self.planner.splits, **user_splits}, rates)

    def is_plan_current(
        self, settings: ControllerSettings, topology: NetworkTopology, switches: Collection[int]
    ) -> bool:
        """Return True if the active plan was computed for `topology` and `settings`."""
        demands = select_demands(settings, switches, {})
        job = SolveJob(
            topology.get_preferred_arcs(),
            demands,
            {},
            settings,
            weightless_switches=self._get_replication_limits(settings),
        )
        return self.user_planner.has_result(settings) and not self.planner.get_outdated_reason(job)
