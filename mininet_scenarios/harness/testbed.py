"""A running fabric and its controller: configures each case and measures it."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mininet_scenarios.harness import pins
from mininet_scenarios.harness.checks import PlanChecker
from mininet_scenarios.harness.configuration import (
    MIN_RATE,
    build_controller_config,
    get_initial_demands,
)
from mininet_scenarios.harness.design import Demands, ExperimentSetup, UserPlan, WorkloadSpec
from mininet_scenarios.harness.options import RunOptions
from mininet_scenarios.harness.planners import (
    PLANNER_EXPECTATION,
    PlannerVariant,
    get_planner_error,
    list_planners,
)
from mininet_scenarios.harness.retry import retry_on_overload
from mininet_scenarios.network.controller import Controller
from mininet_scenarios.network.fabric import Fabric, SwitchPort
from mininet_scenarios.network.topology import Pair
from mininet_scenarios.network.waiting import wait_until
from mininet_scenarios.reports.results import CaseResult, ExperimentResult, TrialResult
from mininet_scenarios.traffic import path_sampling, tcp
from mininet_scenarios.traffic.forecast import forecast_loads, read_splits
from mininet_scenarios.traffic.overload import OverloadDetector
from mininet_scenarios.traffic.streams import StreamSpec, Traffic
from mininet_scenarios.traffic.window import MeasurementWindow

WARM_UP = 0.3  # seconds
_METERED_WARM_UP = 1.5  # seconds for a meter's token bucket, and then the link queues, to drain
_ELASTIC_RATE_FACTOR = 1.25  # An elastic demand sends this multiple of its planned rate.
_SAMPLED_PAIR_COUNT = 3  # few, as each takes thousands of packets


class LabTestbed:
    """Create it with `LabTestbed.open`. Checks use the plan last read by `load_confirmed_plan`."""

    def __init__(
        self,
        setup: ExperimentSetup,
        options: RunOptions,
        result: ExperimentResult,
        log_progress: Callable[[str], None],
        fabric: Fabric,
        controller: Controller,
    ) -> None:
        self.setup = setup
        self.options = options
        self.result = result
        self.log_progress = log_progress
        self.fabric = fabric
        self.controller = controller
        config = self._config = build_controller_config(setup, options)
        self._declared = get_initial_demands(setup)
        self._user_plan: UserPlan | None = None
        self.planner: PlannerVariant | None = None
        self._planner_event_id = 0
        self._workload_config: Mapping[str, Any] = {}
        self._pinned: list[pins.PlanDocument] = []
        self._metered = config["enforce_rates"]
        self._precise = config["weights"] == "precise"

    @classmethod
    @contextmanager
    def open(
        cls,
        setup: ExperimentSetup,
        options: RunOptions,
        result: ExperimentResult,
        log_progress: Callable[[str], None],
    ) -> Iterator[LabTestbed]:
        """Start a controller and a fabric, and yield once the links and hosts are discovered."""
        log_progress(f"starting the controller and {len(setup.topology.switches)} switches")
        with (
            Controller(
                build_controller_config(setup, options), framework=options.framework
            ) as controller,
            Fabric(setup.topology) as fabric,
        ):
            log_progress("waiting for the controller to find the links and hosts")
            controller.wait_for_convergence(fabric, 120)
            yield cls(setup, options, result, log_progress, fabric, controller)

    def run_all_cases(self) -> None:
        """Measure each workload with each method and p. This is the default procedure."""
        for workload in self.setup.workloads:
            self.apply_config(workload.config)
            self.declare_demands(workload.demands)
            ports = self.get_ports_to_cut(workload)
            self.fabric.cut_links(*ports)
            self.wait_for_links(down=ports)
            for method, p in self.setup.list_methods_and_p(self.options):
                self.select_method(method, p)
                case = self.load_confirmed_plan(workload)
                self.sample_paths(case)
                for seed in self.iter_seeds(case):
                    run_trial = (
                        self._run_tcp_trial
                        if self.options.traffic == "tcp"
                        else self._run_udp_trial
                    )
                    case.trials.append(self.retry_on_overload(run_trial, case, seed))
            self.fabric.restore_links(*ports)

    def iter_seeds(self, case: CaseResult) -> Iterator[int]:
        """Yield each repetition's seed. All methods use the same seeds, and so the same flows."""
        for repetition in range(self.options.repeat):
            self.log_progress(f"{case.label}: repetition {repetition + 1} of {self.options.repeat}")
            yield self.options.seed + repetition

    def retry_on_overload[T](self, measure: Callable[..., T], *arguments: object) -> T:
        """Call `measure(*arguments)`, and retry on `CpuOverloadError`, which may be transient."""
        return retry_on_overload(self.result, self.log_progress, measure, *arguments)

    def apply_config(self, overrides: Mapping[str, Any]) -> None:
        """Reload the controller with its initial configuration plus `overrides`."""
        self._workload_config = overrides
        self._reload_config(overrides)

    def _reload_config(self, overrides: Mapping[str, Any]) -> None:
        config = build_controller_config(self.setup, self.options) | dict(overrides)
        if config != self._config:
            self._config = config
            self.controller.reload_config(config)

    def declare_demands(self, demands: Demands) -> None:
        """Make these the controller's declared demands, sending only what differs."""
        for src, dst in self._declared.keys() - demands.keys():
            self.controller.send_request("DELETE", f"/api/v1/demands/{src}/{dst}")
        for (src, dst), rate in demands.items():
            if ((src, dst), rate) not in self._declared.items():
                self.controller.send_request("PUT", f"/api/v1/demands/{src}/{dst}", {"rate": rate})
        self._declared = demands

    def select_method(self, method: str, p: int) -> None:
        """Plan by `method`, or by the user's plan or planner of that name and then by `best`.

        ECMP is installed first, so that no case is warm-started from the previous case's plan.
        """
        self.log_progress(f"planning by {method}, p = {p}")
        self._user_plan = next((plan for plan in self.setup.plans if plan.name == method), None)
        if self._user_plan:
            method = "best"
            p = self.options.p[0]
        self.planner = next((k for k in list_planners(self.options) if k.name == method), None)
        if self.planner:
            method = "best"
        self._reload_config(self._workload_config)
        if self._pinned:
            self.controller.send_request("DELETE", "/api/v1/pins")
        for step in dict.fromkeys(["ecmp", method]):
            self.controller.send_request("PATCH", "/api/v1/settings", {"method": step, "p": p})
            self.controller.wait_for_confirmed_plan(120)
        self._pinned = pins.solve_listed_paths(self.setup, self._declared, self.options, method, p)
        self._pinned += [self._user_plan.document] if self._user_plan else []
        pins.pin_plans(self.controller, self._pinned)
        if self.planner:
            self._planner_event_id = self.controller.get_last_event_id()
            self._reload_config({**self._workload_config, **self.planner.build_overrides(p)})
            self.result.add_note(
                "A planner may change its splits at any time, so its measurements are not checked "
                "against a plan. Its planned values are those of one sampled plan."
            )

    def get_ports_to_cut(self, workload: WorkloadSpec) -> list[SwitchPort]:
        """Return one end of each link that the workload cuts."""
        return [self.fabric.get_port(a, b) for a, b in workload.failed_links]

    def wait_for_links(self, down: list[SwitchPort]) -> None:
        """Wait until the controller reports all links up except `down`, and confirms its plan."""
        expected_links = self.fabric.ports.keys() - {end for k in down for end in (k.id, k.peer_id)}
        wait_until(
            lambda: self.controller.get_up_links() == expected_links,
            "the controller to see the links",
        )
        self.controller.wait_for_confirmed_plan()

    def load_confirmed_plan(
        self, workload: WorkloadSpec, case: CaseResult | None = None
    ) -> CaseResult:
        """Read the confirmed plan, and create a case for it unless `case` is given."""
        plan = self.controller.wait_for_confirmed_plan(120)
        self._workload = workload
        self.splits = read_splits(plan)
        self.offered = {
            pair: offered_rate
            for pair, rate in workload.demands.items()
            if (
                offered_rate := _ELASTIC_RATE_FACTOR * self.splits[pair].rate
                if rate is None
                else rate
            )
            > 1e-6
        }
        self._admitted = {
            pair: min(rate, max(self.splits[pair].rate, MIN_RATE)) if self._metered else rate
            for pair, rate in self.offered.items()
        }
        if self._metered:
            self.result.add_note(
                "Meters hold each pair to its planned rate, so what is offered beyond it is "
                "dropped on purpose."
            )
        self.forecast = forecast_loads(self.splits, self._admitted, self.fabric.get_capacities())
        self.checker = PlanChecker(
            self.fabric,
            ExperimentResult("", "", {}) if self.planner else self.result,  # discards the checks
            self.splits,
            self._admitted,
            self.forecast,
            self.options.flows,
            self._precise,
        )
        if case is None:
            case = self.create_case(workload, plan, self.forecast.delivered)
            self.result.cases.append(case)
        if self._user_plan:
            case.method = self._user_plan.name
            case.p = self._user_plan.document["p"]
        if self.planner:
            case.method = self.planner.name
            case.planned = self.forecast.delivered
            error = get_planner_error(self.controller, self._planner_event_id)
            self.result.record_check(PLANNER_EXPECTATION, case, not error, error)
        # A link failure redistributes the weights of pinned routes too.
        if not workload.failed_links:
            pins.check_pinned_splits(self._pinned, plan, self.setup.topology, self.result, case)
        self.checker.check_groups(case)
        return case

    def create_case(
        self, workload: WorkloadSpec, plan: Mapping[str, Any], planned: float
    ) -> CaseResult:
        """Create a case with no trials from the API's `plan`."""
        keys = "method", "p", "objective", "value", "bound", "guarantee", "bound_scope"
        routes = [r for r in plan["routes"] if (r["src"], r["dst"]) in workload.demands]
        return CaseResult(
            workload.name, planned=planned, routes=routes, **{k: plan[k] for k in keys}
        )

    def sample_paths(self, case: CaseResult) -> None:
        """Sample the path shares of the largest pairs, preferring those with several paths."""
        self.log_progress(f"{case.label}: tracing {path_sampling.SAMPLE_FLOW_COUNT:,} flows a pair")

        def get_priority(pair: Pair) -> tuple[bool, float]:
            return len(self.splits[pair].paths) > 1, self._admitted[pair]

        chosen = sorted(sorted(self.offered, key=get_priority, reverse=True)[:_SAMPLED_PAIR_COUNT])
        splits = {pair: self.splits[pair] for pair in chosen}
        path_counts = self.retry_on_overload(
            path_sampling.sample_paths, self.fabric, splits, self._metered, self.options.seed
        )
        for pair in splits.keys() - path_counts.keys():
            self.result.add_note(
                f"{self.checker.format_pair(pair)} is too slow to trace in {case.label}."
            )
        self.checker.check_shares(case, path_counts, min_flows=4000)

    def start_traffic(
        self, demands: Mapping[Pair, float], seed: int, trace: bool = False
    ) -> Traffic:
        """Start one stream for each pair of hosts. `demands` has the switch pairs' Mb/s."""
        streams = [
            StreamSpec(src, dst, rate, self.options.flows)
            for (src, dst), rate in self._distribute_to_hosts(demands).items()
        ]
        return Traffic(self.fabric, streams, seed=seed, trace=trace)

    def _distribute_to_hosts(self, demands: Mapping[Pair, float]) -> dict[tcp.HostPair, float]:
        name = self.setup.topology.get_mininet_host_name
        rates = self.setup.distribute_to_hosts(demands)
        return {(name(src), name(dst)): rate for (src, dst), rate in rates.items()}

    def _run_udp_trial(self, case: CaseResult, seed: int) -> TrialResult:
        overload_detector = OverloadDetector()
        dropped = self._count_drops()
        traffic = self.start_traffic(self.offered, seed)
        time.sleep(self._get_warm_up(_METERED_WARM_UP if self._metered else WARM_UP))
        window = MeasurementWindow.measure_loads(self.fabric, self.options.duration)
        if self.planner:
            self.load_confirmed_plan(self._workload, case)
        deliveries = traffic.stop()
        sent = sum(delivery.sent for delivery in deliveries)
        overload_detector.check_traffic(deliveries, traffic.socket_drops, window.start, window.end)
        overload_detector.check_switches(sent, window.backlog)
        lost = sum(d.lost for d in deliveries)
        dropped = self._count_drops() - dropped
        self.result.record_check(
            "packets are lost only at full links and meters, and none is duplicated",
            case,
            lost - dropped <= 32 + 0.01 * sent and not any(d.duplicated for d in deliveries),
            f"of {sent:,} sent, {lost:,} were lost, {dropped:,} dropped there "
            f"and {sum(d.duplicated for d in deliveries):,} duplicated",
        )
        return self.checker.check_window(case, seed, window, deliveries)

    def _get_warm_up(self, seconds: float) -> float:
        return max(seconds, self.planner.warm_up) if self.planner else seconds

    def _count_drops(self) -> int:
        sources = {src for src, _ in self.offered} if self._metered else ()
        return self.fabric.count_queue_drops() + sum(map(self.fabric.count_meter_drops, sources))

    def _run_tcp_trial(self, case: CaseResult, seed: int) -> TrialResult:
        self.result.add_note(
            "TCP slows down rather than lose packets, so loss is the share of the demand that did "
            "not arrive. A few connections need not follow α, so it is not held to the plan."
        )
        options = self.options
        overload_detector = OverloadDetector()
        demands = self._distribute_to_hosts(self.offered)
        warm_up = math.ceil(self._get_warm_up(tcp.SLOW_START))
        window, received = tcp.run_transfer(
            self.fabric, demands, options.flows, warm_up, options.duration, seed
        )
        if self.planner:
            self.load_confirmed_plan(self._workload, case)
        delivered = sum(pair.rate for pair in received)
        overload_detector.check_switches(delivered * options.duration / 0.012, window.backlog)
        return TrialResult(
            seed, sum(demands.values()), delivered, self.checker.get_link_loads(window)
        )
