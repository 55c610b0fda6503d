"""Prometheus metrics, computed from a snapshot on each scrape."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    Metric,
    SummaryMetricFamily,
)
from prometheus_client.registry import Collector

from controller_app.api import documents, health
from controller_app.api.routes import RouteSet, yield_to_event_loop
from controller_app.api.snapshot import StateSnapshot
from controller_app.model.settings import find_link_name
from controller_app.model.topology import SwitchPort
from splitcore.plan import ALL_PATHS, CANDIDATE_PATHS

_GAUGES = {
    "value": ("plan_value", "The objective's value for the installed plan"),
    "bound": ("plan_bound", "The proven limit on that value, over the plan's bound scope"),
    "all_paths_bound": ("plan_all_paths_bound", "The proven limit over all paths"),
    "delay": ("plan_delay", "The sum over links of u/(1 - u), for the planned demands"),
    "mean_stretch": ("plan_mean_stretch_ratio", "Cost over the least, weighted by traffic"),
    "worst_stretch": ("plan_worst_stretch_ratio", "The same for the longest path in use"),
    "hedge_cost": ("plan_hedge_cost_ratio", "What the hedge adds to the peak utilisation now"),
    "hedge_saving": ("plan_hedge_saving_ratio", "What it takes off the expected peak"),
    "failure_peak": ("worst_failure_utilisation_ratio", "The peak just after the worst failure"),
    "gap": ("plan_gap_ratio", "How far the value is from the bound"),
    "confirmed": ("plan_confirmed", "1 when every switch holds a plan that is up to date"),
    "split_error": ("split_error_ratio", "The furthest that a measured share is from alpha/p"),
    "backup_coverage": ("backup_coverage_ratio", "The traffic that has a backup on every hop"),
    "hosts": ("hosts", "Learned addresses"),
    "links_down": ("links_down", "Known links that do not work"),
}
_COUNTERS = {
    "plan_changes": "New plans taken into use",
    "switch_errors": "Changes that a switch refused",
    "drifted_rules": "Rules that the audit found missing, changed or added",
    "failed_requests": "Requests to switches that got no answer, or one that could not be read",
    "solver_errors": "Solves that gave no plan",
}


@dataclass(eq=False)
class _SnapshotCollector(Collector):
    snapshot: StateSnapshot
    routing: RouteSet
    longest_stall: float
    failure: documents.JsonDocument | None

    def collect(self) -> Iterator[Metric]:
        status = documents.build_status(self.snapshot, self.routing)
        status |= {f"hedge_{k}": (status["hedge"] or {}).get(k, 0) for k in ("cost", "saving")}
        status["failure_peak"] = self.failure and self.failure["peak"]
        text = "1 for the paths over which the plan's bound and gap hold"
        scopes = GaugeMetricFamily("splitcore_plan_bound_scope", text, labels=["scope"])
        for scope in ALL_PATHS, CANDIDATE_PATHS:
            scopes.add_metric([scope], scope == status["bound_scope"])
        yield scopes
        for key, (name, text) in _GAUGES.items():
            value = float("nan") if status[key] is None else float(status[key])
            yield GaugeMetricFamily(f"splitcore_{name}", text, value)
        yield GaugeMetricFamily("splitcore_warnings", "Standing warnings", len(status["warnings"]))
        text = "The longest time between two turns of the event loop"
        yield GaugeMetricFamily("splitcore_loop_stall_max_seconds", text, self.longest_stall)
        text = "1 for the role that this controller has"
        roles = GaugeMetricFamily("splitcore_role", text, labels=["role"])
        for role in "single", "leader", "standby":
            roles.add_metric([role], role == self.snapshot.role)
        yield roles
        text = "1 for the network's health: ok, degraded or critical"
        states = GaugeMetricFamily("splitcore_health", text, labels=["state"])
        for state in health.HEALTH_STATES:
            states.add_metric([state], state == status["health"])
        yield states
        text = "1 for each kind of warning that affects health"
        causes = GaugeMetricFamily("splitcore_health_cause", text, labels=["code", "severity"])
        warnings = documents.collect_warnings(self.snapshot, self.routing)
        for code, severity in sorted({(w.code, w.severity) for w in warnings if w.severity}):
            causes.add_metric([code, health.HEALTH_STATES[severity]], 1)
        yield causes
        yield from self._collect_drain_metrics()
        text = "Frames a second that a port drops or counts as errors; absent if none"
        labels = ["switch", "port", "kind"]
        losses = GaugeMetricFamily("splitcore_port_lost_frames_per_second", text, labels=labels)
        for port, rates in sorted(self.snapshot.port_losses.items()):
            for kind, rate in rates._asdict().items():
                losses.add_metric([str(port.switch), port.name, kind], rate)
        yield losses
        for metric in self._collect_network_metrics():
            yield_to_event_loop()
            yield metric
        yield from self._collect_activity_metrics()

    def _collect_drain_metrics(self) -> Iterator[Metric]:
        snapshot, settings = self.snapshot, self.snapshot.settings
        text = "1 for each drained switch, and each direction of a drained link"
        drained = GaugeMetricFamily("splitcore_drained", text, labels=["kind", "id"])
        for switch in sorted(settings.drained_switches):
            drained.add_metric(["switch", str(switch)], 1)
        for arc in snapshot.links:
            if find_link_name(arc, settings.drained_links):
                drained.add_metric(["link", arc.id], 1)
        yield drained

    def _collect_network_metrics(self) -> Iterator[Metric]:
        snapshot = self.snapshot
        links = GaugeMetricFamily(
            "splitcore_link_utilisation_ratio",
            "Load over capacity",
            labels=["link", "src", "dst", "kind"],
        )
        for arc, capacity in snapshot.topology.capacity.items():
            loads = {
                "measured": snapshot.loads.get(SwitchPort(arc.src, arc.src_port), math.nan),
                "planned": self.routing.loads.get(arc, 0.0),
            }
            for kind, load in loads.items():
                links.add_metric([arc.id, str(arc.src), str(arc.dst), kind], load / capacity)
        yield links
        text = "1 for the state that a direction of a link is in"
        labels = ["link", "src", "dst"]
        states = GaugeMetricFamily("splitcore_link_state", text, labels=[*labels, "state"])
        text = "The time since anything last showed whether that direction works"
        ages = GaugeMetricFamily("splitcore_link_evidence_age_seconds", text, labels=labels)
        for arc, link in snapshot.links.items():
            names = [arc.id, str(arc.src), str(arc.dst)]
            states.add_metric([*names, link.state], 1)
            _, age = snapshot.get_link_evidence(arc)
            if age is not None:
                ages.add_metric(names, age)
        yield states
        yield ages
        text = "1 while the switch answers"
        switches = GaugeMetricFamily("splitcore_switch_up", text, labels=["switch", "name"])
        for switch, view in snapshot.switches.items():
            switches.add_metric([str(switch), view.features.name], view.connected)
        yield switches

    def _collect_activity_metrics(self) -> Iterator[Metric]:
        total = self.snapshot.totals.get
        for name, text in _COUNTERS.items():
            yield CounterMetricFamily(f"splitcore_{name}", text, total(name, 0))
        text = "Rules added, modified or deleted"
        changes = CounterMetricFamily("splitcore_rule_changes", text, labels=["kind"])
        for kind in "flow", "group", "meter":
            changes.add_metric([kind], total(f"{kind}_changes", 0))
        yield changes
        text = "Hash slots pointed at another path, to follow the routes or to balance large flows"
        moved = CounterMetricFamily("splitcore_slots_moved", text, labels=["reason"])
        for reason in "routes", "balance":
            moved.add_metric([reason], total(f"slots_moved_{reason}", 0))
        yield moved
        for name, text in (
            ("solve", "Time in the solver"),
            ("install", "First change to last reply"),
        ):
            count = int(total(f"{name}s", 0))
            seconds = total(f"{name}_seconds", 0)
            yield SummaryMetricFamily(f"splitcore_{name}_seconds", text, count, seconds)


def render_metrics(
    snapshot: StateSnapshot,
    routing: RouteSet,
    longest_stall: float,
    failure: documents.JsonDocument | None,
) -> bytes:
    """Return the body of `/metrics`, in Prometheus's text format."""
    registry = CollectorRegistry()
    registry.register(_SnapshotCollector(snapshot, routing, longest_stall, failure))
    return generate_latest(registry)
