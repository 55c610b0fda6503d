"""Comparison of measurements with the predictions from the installed plan."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.topology import Pair
from mininet_scenarios.reports.results import CaseResult, ExperimentResult, LinkLoad, TrialResult
from mininet_scenarios.traffic import path_sampling
from mininet_scenarios.traffic.forecast import LoadForecast, RouteSplit, compute_load_tolerances
from mininet_scenarios.traffic.streams import StreamResult
from mininet_scenarios.traffic.window import MeasurementWindow, compute_rates


@dataclass(frozen=True)
class PlanChecker:
    """Checks against one plan. `admitted` is each pair's rate after its meter, sent as `flows`
    flows.
    """

    fabric: Fabric
    result: ExperimentResult
    splits: Mapping[Pair, RouteSplit]
    admitted: Mapping[Pair, float]
    forecast: LoadForecast
    flows: int
    precise: bool

    def check_groups(self, case: CaseResult) -> None:
        """Check that the switches' groups have the plan's weights or slots.

        With `weights: precise` the weights are scaled, so a note replaces the check.
        """
        slotted = {(route["src"], route["dst"]) for route in case.routes if route.get("slots")}
        self._check_slots(case)
        groups = {
            src: self.fabric.get_group_weights(src) for src in {src for src, _ in self.admitted}
        }
        if self.precise:
            self.result.add_note(
                "Open vSwitch splits exactly only where p divides 16, so the controller ran with "
                "`weights: precise`, which scales α to 256 hash slots."
            )
            return
        mismatches = [
            f"{self.format_pair(pair)} has {installed}, not {alpha}"
            for pair in self.admitted
            if pair not in slotted
            and (installed := groups[pair[0]].get(self.splits[pair].group or -1))
            != (alpha := [branch.weight for branch in self.splits[pair].paths])
        ]
        observed = "; ".join(mismatches[:3])
        self.result.record_check(
            "ovs-ofctl dump-groups shows the plan's α", case, not mismatches, observed
        )

    def _check_slots(self, case: CaseResult) -> None:
        for route in (route for route in case.routes if route.get("slots")):
            ports = self.fabric.get_group_ports(route["src"])[route["group"]]
            errors = Counter({f"{route['src']}:{n}": ports.count(n) for n in set(ports)})
            for path in route["paths"]:
                errors[path["links"][0]] -= round(path["share"] * len(ports))
            worst = max(map(abs, errors.values()))
            expectation = "ovs-ofctl dump-groups shows each path's α in slots"
            self.result.record_check(expectation, case, worst <= 1, f"{worst} of {len(ports)} off")

    def format_pair(self, pair: Pair) -> str:
        """Format `pair` with its switch names, for a report."""
        return " → ".join(map(self.fabric.topology.get_switch_name, pair))

    def check_shares(
        self, case: CaseResult, path_counts: Mapping[Pair, Counter[frozenset[str]]], min_flows: int
    ) -> None:
        """Record each path's share of flows, and check it against the plan.

        A pair also fails if fewer than `min_flows` of its flows were observed.
        """
        rounding_tolerance = 1 / 256 if self.precise else 0.0
        for pair, paths in path_counts.items():
            shares = path_sampling.compute_path_shares(
                self.fabric, pair, self.splits[pair], paths, rounding_tolerance
            )
            case.shares += shares
            worst = max(shares, key=lambda s: abs(s.measured - s.planned) - s.tolerance)
            self.result.record_check(
                "each path's share of flows is within four standard deviations of α/p",
                case,
                paths.total() >= min_flows
                and abs(worst.measured - worst.planned) <= worst.tolerance,
                f"{worst.pair} via {worst.path} has {worst.measured:.3f} of {paths.total():,} "
                f"flows, for {worst.planned:.3f} ± {worst.tolerance:.3f}",
            )

    def check_window(
        self, case: CaseResult, seed: int, window: MeasurementWindow, deliveries: list[StreamResult]
    ) -> TrialResult:
        """Check a `window` of fixed-rate traffic against the forecast for the installed plan."""
        ((offered, delivered),) = compute_rates(deliveries, [window.start, window.end])
        capacity = self.fabric.get_capacities()
        packet_rate = deliveries[0].stream.size * 8e-6 / (window.end - window.start)  # as a rate
        flows = {
            pair: min(self.flows, int(rate / packet_rate)) for pair, rate in self.admitted.items()
        }
        hash_tolerances = compute_load_tolerances(self.splits, self.admitted, flows)
        margins = {
            k: hash_tolerances.get(k, 0) + 0.05 * capacity[k] + 8 * packet_rate for k in capacity
        }
        planned = self.forecast.loads
        worst = max(capacity, key=lambda k: abs(window.loads[k] - planned[k]) / margins[k])
        self.result.record_check(
            "every link's counter shows the load that the plan implies",
            case,
            abs(window.loads[worst] - planned[worst]) <= margins[worst],
            f"{self._format_link(worst)} sent {window.loads[worst]:.2f} Mb/s, "
            f"for {planned[worst]:.2f} ± {margins[worst]:.2f}",
        )
        # Hash variance can overload a full link, and spare capacity elsewhere does not offset the
        # loss.
        at_risk = [x for k, x in hash_tolerances.items() if planned[k] + x > capacity[k]]
        expected = self.forecast.delivered
        margin = 0.03 * expected + sum(x * x for x in at_risk) ** 0.5 + 0.1 * sum(at_risk)
        margin += len(deliveries) * packet_rate
        self.result.record_check(
            "the traffic delivered is what the plan implies",
            case,
            abs(delivered - expected) <= margin,
            f"{delivered:.2f} Mb/s, for {expected:.2f} ± {margin:.2f}",
        )
        return TrialResult(seed, offered, delivered, self.get_link_loads(window))

    def get_link_loads(self, window: MeasurementWindow) -> tuple[LinkLoad, ...]:
        """Return each link's capacity, forecast load and measured load."""
        return tuple(
            LinkLoad(self._format_link(k), capacity, self.forecast.loads[k], window.loads[k])
            for k, capacity in self.fabric.get_capacities().items()
        )

    def _format_link(self, link: str) -> str:
        port = self.fabric.ports[link]
        ends = port.switch, port.peer
        parallel = sum((k.switch, k.peer) == ends for k in self.fabric.ports.values()) > 1
        return self.format_pair(ends) + (f" ({link})" if parallel else "")
