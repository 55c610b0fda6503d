"""Splits that the lab pins in the controller: user plans, and splits over a problem's
listed paths."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import splitcore
from mininet_scenarios.flows.outcomes import FlowTrial
from mininet_scenarios.harness.design import Demands, ExperimentSetup, UserPlan, build_problem
from mininet_scenarios.harness.options import RunOptions
from mininet_scenarios.network.controller import Controller
from mininet_scenarios.network.topology import (
    DirectedLink,
    Pair,
    TopologySpec,
    build_directed_links,
)
from mininet_scenarios.reports.results import CaseResult, ExperimentResult
from splitcore import InputError
from splitcore.io.splits import PlanResolver, WeightedPaths, load_splits, read_splits
from splitcore.plan import METHODS
from splitcore.text.messages import (
    format_count,
    format_suggestion,
    format_truncated_list,
    quote_value,
)

PlanDocument = dict[str, Any]  # a plan in the format of the controller's API


def add_user_plans(setup: ExperimentSetup, paths: Sequence[str], by_id: bool) -> ExperimentSetup:
    """Add the plans in the files `paths`. With `by_id`, a switch may also be named by
    datapath id."""
    names = [os.path.basename(path) for path in paths]
    demanded = {pair for workload in setup.workloads for pair in workload.demands}
    plans = []
    notes = list(setup.notes)
    for path, name in zip(paths, names, strict=True):
        if names.count(name) > 1 or name in METHODS:
            name = path if os.sep in path else os.path.join(os.curdir, path)
        content = load_splits(path)
        try:
            splits = read_splits(content, _build_name_resolver(setup.topology, by_id))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        if demanded.isdisjoint(splits):
            raise InputError(f"{path}: none of its routes is for a pair that has a demand here")
        if missing := len(demanded - splits.keys()):
            notes.append(
                f"{name} has no route for {format_count(missing, 'pair')} with a demand, which the "
                "controller plans around it."
            )
        hosts = set(setup.topology.hosts)
        routes = [
            _serialize_route(pair, split)
            for pair, split in splits.items()
            if hosts.issuperset(pair)
        ]
        plans.append(UserPlan(name, {"p": int(content["p"]), "routes": routes}))
    return replace(setup, plans=plans, notes=notes)


def _build_name_resolver(topology: TopologySpec, by_id: bool) -> PlanResolver[DirectedLink]:
    switches = {str(switch): switch for switch in topology.switches} if by_id else {}
    switches |= {topology.get_switch_name(switch): switch for switch in topology.switches}
    arcs_by_pair: dict[Pair, list[DirectedLink]] = {}
    for arc in build_directed_links(topology.links):
        arcs_by_pair.setdefault((arc.src, arc.dst), []).append(arc)

    def resolve_switch(node: Any) -> int:
        name = str(tuple(node) if isinstance(node, list) else node)  # JSON has no tuples
        if name not in switches:
            raise InputError(
                f"the network has no node {quote_value(name)}{format_suggestion(name, switches)}"
            )
        return switches[name]

    def resolve_hop(src: int, dst: int, link: Any) -> DirectedLink:
        arcs = arcs_by_pair.get((src, dst), [])
        ends = f"from {topology.get_switch_name(src)} to {topology.get_switch_name(dst)}"
        # A plan saved from a controller uses the controller's link ids.
        names_port = re.fullmatch(rf"{src}:\d+", str(link))
        named = [arc for arc in arcs if link is not None and str(link) == (arc.name or arc.id)]
        if not arcs or (by_id and names_port and not named):
            raise InputError(f"there is no link {f'{link} ' if arcs else ''}{ends}")
        if len(named or arcs) > 1:
            ids = " or ".join(arc.name or arc.id for arc in arcs)
            raise InputError(f"{len(arcs)} links lead {ends}, so `links` must say which: {ids}")
        return (named or arcs)[0]

    return PlanResolver(resolve_switch, resolve_hop)


def _serialize_route(pair: Pair, split: WeightedPaths[DirectedLink]) -> dict[str, Any]:
    paths = [
        {
            "nodes": [pair[0], *(arc.dst for arc in arcs)],
            "links": [arc.id for arc in arcs],
            "weight": weight,
        }
        for arcs, weight in split
    ]
    p = sum(weight for _, weight in split)
    return {"src": pair[0], "dst": pair[1], "p": p, "paths": paths}


def solve_listed_paths(
    setup: ExperimentSetup, demands: Demands, options: RunOptions, method: str, p: int
) -> list[PlanDocument]:
    """Return the method's splits for the pairs that list their paths, if there are any.

    The controller has no key for such a list, so the lab solves the whole problem itself.
    """
    if not setup.paths:
        return []
    plan = splitcore.solve(
        build_problem(setup.topology.links, demands, setup.paths),
        p=p,
        method=method,
        objective=setup.get_objective(options),
        paths=options.paths,
        max_stretch=options.max_stretch,
        protect=options.protect if method in ("best", "exact") else None,
    ).to_dict()
    routes = [route for route in plan["routes"] if (route["src"], route["dst"]) in setup.paths]
    return [{"p": p, "method": method, "routes": routes}]


def pin_plans(controller: Controller, documents: Sequence[PlanDocument]) -> None:
    """Pin `documents` in order, so that a later plan overrides an earlier one for the same pair."""
    for document in documents:
        controller.send_request("POST", "/api/v1/pins", document)


def check_pinned_splits(
    documents: Sequence[PlanDocument],
    plan: Mapping[str, Any],
    topology: TopologySpec,
    result: ExperimentResult,
    case: CaseResult | FlowTrial,
) -> None:
    """Check that the controller's `plan` has exactly the splits in `documents`, if any."""
    expected = {
        pair: split for document in documents for pair, split in _extract_splits(document).items()
    }
    if expected:
        installed = _extract_splits(plan)
        mismatches = [pair for pair, split in expected.items() if installed.get(pair) != split]
        observed = format_truncated_list(
            [" → ".join(map(topology.get_switch_name, pair)) for pair in mismatches]
        )
        result.record_check(
            "the pinned splits are installed as given", case, not mismatches, observed
        )


def _extract_splits(plan: Mapping[str, Any]) -> dict[Pair, object]:
    return {
        (route["src"], route["dst"]): {tuple(k["links"]): k["weight"] for k in route["paths"]}
        for route in plan["routes"]
    }
