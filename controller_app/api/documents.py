"""The JSON documents that the API returns."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict
from typing import Any

from controller_app.api import health
from controller_app.api import ports as port_documents
from controller_app.api.routes import InstalledRoute, RouteSet, yield_to_event_loop
from controller_app.api.snapshot import StateSnapshot
from controller_app.model.jobs import SolveResult
from controller_app.model.settings import ControllerSettings
from controller_app.model.topology import Arc, HostAddress, Pair, SwitchPort
from controller_app.model.warnings import Severity, StatusWarning, make_warning
from controller_app.planning.translation import build_problem as as_problem
from controller_app.topology.capacities import LINK_STATES
from splitcore.plan import FORMAT, compute_relative_gap

JsonDocument = dict[str, Any]


def build_plan_header(
    settings: ControllerSettings, outcome: SolveResult, routing: RouteSet
) -> JsonDocument:
    """Return a plan file without its routes. The peak is that of the installed routes."""
    objective = settings.effective_objective
    value = routing.utilization if objective == "balance" else outcome.value
    users = sum(rate > 0 for rate in outcome.rates.values())
    return {
        "format": FORMAT,
        "p": settings.p,
        "objective": objective,
        "method": settings.method,
        "value": value,
        "bound": outcome.bound,
        "bound_scope": outcome.bound_scope,
        "all_paths_bound": outcome.all_paths_bound,
        "gap": compute_relative_gap(objective, value, outcome.bound, users),
        "delay": outcome.delay,
        "guarantee": outcome.guarantee,
        "mean_stretch": outcome.mean_stretch,
        "worst_stretch": outcome.worst_stretch,
        "detour_above": settings.detour_above,
        "hedge": outcome.hedge and asdict(outcome.hedge),
        "protection": outcome.protection and asdict(outcome.protection),
        "pins": _build_pin_summary(settings, outcome, routing, value),
        "utilisation": routing.utilization,
        "realised_utilisation": routing.realized_utilization,
    }


def _build_pin_summary(
    settings: ControllerSettings, outcome: SolveResult, routing: RouteSet, value: float
) -> JsonDocument | None:
    """Summarize the pins. If no pinned pair has a demand, `unpinned_value` equals `value`."""
    if not settings.pins:
        return None
    return {
        "pairs": len(settings.pins),
        "exact": sum(route.pin == "exact" for route in routing.routes),
        "unpinned_value": value if outcome.unpinned is None else outcome.unpinned,
    }


def iter_routing_warnings(snapshot: StateSnapshot, routing: RouteSet) -> Iterator[StatusWarning]:
    """Yield the warnings about the plan and the installed routes."""
    solution = snapshot.solution
    settings = solution.job.settings if solution else snapshot.settings
    yield from solution.outcome.warnings if solution else ()
    if routing.max_rounding_error > 1 / 256:
        remedies = {"slots": "`slots: 256`", "repeated": "`weights: slots`"}
        remedy = remedies.get(snapshot.settings.weights, "`weights: precise`")
        yield (
            make_warning(
                "inexact_weights",
                Severity.NOTICE,
                "Open vSwitch cannot split exactly at p = {p}: a share is off by {error:.1%};"
                " use a power of two, or {remedy}",
                p=settings.p,
                error=routing.max_rounding_error,
                remedy=remedy,
            )
        )
    if settings.protect and not settings.uses_search:
        yield (
            make_warning(
                "protect_unused",
                Severity.NOTICE,
                "protect does nothing with the method {method}; choose best",
                method=settings.method,
            )
        )
    yield from health.iter_overload_warnings(routing)
    if disconnected := [r.pair for r in routing.routes if not r.has_path]:
        yield (
            make_warning(
                "network_partitioned",
                Severity.CRITICAL,
                "the network is split, so there is no path for {subjects}",
                disconnected,
            )
        )
    if snapshot.confirmed and snapshot.settings.pins:
        exact = {route.pair for route in routing.routes if route.pin == "exact"}
        if altered := [pair for pair in snapshot.settings.pins if pair not in exact]:
            yield (
                make_warning(
                    "pin_altered",
                    Severity.DEGRADED,
                    "the pin of {subjects} is not installed as given: some of its paths are down,"
                    " drained, or more than the switches can hold",
                    altered,
                )
            )
    drained_in_use = [
        arc
        for arc in sorted(snapshot.topology.avoided & routing.arcs)
        if snapshot.links[arc].state == "drained"
        and (arc in routing.transit or arc.src not in snapshot.settings.drained_switches)
    ]
    if drained_in_use and snapshot.confirmed:
        yield (
            make_warning(
                "drained_link_in_use",
                Severity.DEGRADED,
                "link {subjects} is drained but in use, as there is no other path",
                drained_in_use,
            )
        )


def collect_warnings(snapshot: StateSnapshot, routing: RouteSet) -> list[StatusWarning]:
    """Return all active warnings, from which the network's health is derived."""
    return [
        *snapshot.active_warnings,
        *health.iter_link_warnings(snapshot),
        *iter_routing_warnings(snapshot, routing),
    ]


def build_summary(snapshot: StateSnapshot, routing: RouteSet) -> JsonDocument:
    """Describe the plan as a whole, with its warnings and without its routes."""
    solution = snapshot.solution
    settings = solution.job.settings if solution else snapshot.settings
    outcome = solution.outcome if solution else SolveResult()
    warnings = collect_warnings(snapshot, routing)
    return build_plan_header(settings, outcome, routing) | {
        "health": health.get_health(warnings),
        "role": snapshot.role,
        "leader": snapshot.leader,
        "confirmed": snapshot.confirmed,
        "unconfirmed": list(snapshot.unconfirmed),
        "warnings": [snapshot.names.substitute_names(w.format_text()) for w in warnings],
    }


def encode_plan(header: JsonDocument, routes: Iterable[JsonDocument]) -> str:
    """Encode a plan route by route, yielding so that a large one does not block the event loop."""
    parts = []
    for count, route in enumerate(routes):
        if not count % 50:
            yield_to_event_loop()
        parts.append(json.dumps(route))
    return f'{json.dumps(header)[:-1]}, "routes": [{", ".join(parts)}]}}\n'


def _get_demand_kind(snapshot: StateSnapshot, pair: Pair) -> str:
    if pair in snapshot.settings.demands:
        return "elastic" if snapshot.settings.demands[pair] is None else "declared"
    if snapshot.solution and pair in snapshot.solution.job.demands:
        return "measured"
    return (
        "unknown"
        if pair[0] in snapshot.unmeasured_switches and pair not in snapshot.demands
        else "idle"
    )


def build_route(snapshot: StateSnapshot, installed: InstalledRoute) -> JsonDocument:
    """Describe one pair's installed route, with its shares, loads and kind of demand."""
    document = installed.to_dict(installed.get_measured_shares(snapshot))
    installed.add_loads(document, snapshot)
    return document | {"demand": _get_demand_kind(snapshot, installed.pair)}


def compute_split_error(snapshot: StateSnapshot, routing: RouteSet) -> float | None:
    """Return the maximum deviation of a measured share from α/p."""
    errors: list[float] = []
    for count, installed in enumerate(routing.routes):
        if not count % 200:
            yield_to_event_loop()
        if measured := installed.get_measured_shares(snapshot):
            errors += (abs(a - b) for a, b in zip(measured, installed.shares, strict=True))
    return max(errors, default=None)


def count_link_states(snapshot: StateSnapshot) -> dict[str, int]:
    """Count the links' directions in each state."""
    counts = Counter(link.state for link in snapshot.links.values())
    return {state: counts[state] for state in LINK_STATES}


def _build_evidence(snapshot: StateSnapshot, arc: Arc) -> JsonDocument:
    description, age = snapshot.get_link_evidence(arc)
    return {"evidence": description, "evidence_age": age and round(age, 2)}


def _format_busiest_arc(snapshot: StateSnapshot, utilizations: Mapping[Arc, float]) -> str | None:
    busiest = max(
        filter(utilizations.get, utilizations), key=utilizations.__getitem__, default=None
    )
    return busiest and snapshot.names.substitute_names(health.format_arc(busiest))


def build_status(snapshot: StateSnapshot, routing: RouteSet) -> JsonDocument:
    """Return the plan's summary, with measurements and counts of switches, links and hosts."""
    utilizations = {
        arc: snapshot.loads.get(SwitchPort(arc.src, arc.src_port), 0) / capacity
        for arc, capacity in snapshot.topology.capacity.items()
    }
    return build_summary(snapshot, routing) | {
        "measured_utilisation": max(utilizations.values(), default=0.0),
        "busiest_link": _format_busiest_arc(snapshot, routing.utilizations),
        "busiest_measured_link": _format_busiest_arc(snapshot, utilizations),
        "split_error": compute_split_error(snapshot, routing),
        "backup_coverage": snapshot.backup_coverage,
        "planner": snapshot.planner and snapshot.planner._asdict(),
        "switches": len(snapshot.switches),
        "links": len(snapshot.links) // 2,
        "links_down": (len(snapshot.links) - len(snapshot.topology.capacity)) // 2,
        "link_states": count_link_states(snapshot),
        "hosts": len(snapshot.hosts),
        "pairs": len(routing.routes),
    }


def build_topology(snapshot: StateSnapshot, routing: RouteSet) -> JsonDocument:
    """Describe the network as the controller sees it, with the state of each switch and link."""
    roles = snapshot.topology.roles
    switches = [
        {
            "id": switch,
            "name": view.features.name,
            "label": snapshot.names.get_display_name(switch),
            "connected": view.connected,
            "state": view.state,
            "openflow": view.features.openflow,
            "host_ports": list(roles[switch].hosts) if switch in roles else [],
            "blocked_ports": list(roles[switch].blocked) if switch in roles else [],
            "edge": view.is_edge,
            "drained": switch in snapshot.settings.drained_switches,
        }
        for switch, view in snapshot.switches.items()
    ]
    links = [
        {
            "id": arc.id,
            **arc._asdict(),
            "state": link.state,
            **_build_evidence(snapshot, arc),
            "capacity": link.capacity,
            "capacity_source": link.source,
            "cost": snapshot.settings.get_link_cost(arc),
            "planned": routing.loads.get(arc, 0.0),
            "realised": routing.realized_loads.get(arc, 0.0),
            "measured": snapshot.loads.get(SwitchPort(arc.src, arc.src_port)),
            **port_documents.build_loss_rates(snapshot, SwitchPort(*arc[:2]), SwitchPort(*arc[2:])),
        }
        for arc, link in sorted(snapshot.links.items())
    ]
    hosts = [
        {
            "mac": mac,
            "vlan": vlan or None,
            "ips": [str(ip) for ip in snapshot.host_ips.get(HostAddress(mac, vlan), ())],
            "switch": primary_port.switch,
            "port": primary_port.number,
            "bond": [{"switch": s, "port": n} for s, n in ports] if ports[1:] else [],
        }
        for (mac, vlan), (primary_port, ports) in snapshot.hosts.items()
    ]
    return {"switches": switches, "links": links, "hosts": hosts}


def build_demands(snapshot: StateSnapshot) -> JsonDocument:
    """List the pairs' demands, each with its measured rate and the rate that the plan gives it."""
    declared = snapshot.settings.demands
    solution = snapshot.solution
    planned_for = solution.job.demands if solution else {}
    entries = [
        {
            "src": pair[0],
            "dst": pair[1],
            "kind": _get_demand_kind(snapshot, pair),
            "pinned": pair in snapshot.settings.pins,
            "rate": declared.get(pair, planned_for.get(pair, 0.0)),
            "measured": snapshot.demands.get(pair),
            "planned": solution.outcome.rates.get(pair) if solution else None,
        }
        for pair in dict.fromkeys([*declared, *planned_for, *sorted(snapshot.demands)])
    ]
    return {"demands": entries}


def build_problem(snapshot: StateSnapshot, routing: RouteSet) -> JsonDocument:
    """Return the live network, with one demand for each route of the plan."""
    planned_for = snapshot.solution.job.demands if snapshot.solution else {}
    rates = {r.pair: planned_for.get(r.pair, 0.0) for r in routing.routes}
    capacity = get_usable_capacity(snapshot, routing)
    return as_problem(capacity, rates, snapshot.switches, snapshot.settings.get_link_cost).to_dict()


def get_usable_capacity(snapshot: StateSnapshot, routing: RouteSet) -> dict[Arc, float]:
    """Return the capacities of arcs that are not avoided or are still in use.

    A drained switch's own traffic still leaves by its drained links.
    """
    return {
        arc: size
        for arc, size in snapshot.topology.capacity.items()
        if arc not in snapshot.topology.avoided or arc in routing.arcs
    }
