"""Brute-force reference implementations that share no code with the solver."""

import math
from collections import Counter
from itertools import combinations_with_replacement, pairwise, product

import networkx as nx
import numpy as np
from pytest import approx
from scipy.optimize import linprog, minimize_scalar


def build_graph(problem):
    """A one-way edge for each usable direction of each link, keyed by the link's id."""
    graph = nx.MultiDiGraph()
    graph.add_nodes_from(problem.nodes)
    for link in problem.links:
        graph.add_nodes_from([link.src, link.dst])
        for a, b in [(link.src, link.dst), (link.dst, link.src)][: 2 - problem.directed]:
            if link.capacity and a != b:
                graph.add_edge(a, b, link.id, capacity=link.capacity, cost=link.cost)
    return graph


def verify_plan(problem, plan):
    """Assert that `plan` is feasible, and that its value and bound are consistent with its
    routes."""
    graph, utilisation, rates = build_graph(problem), Counter(), []
    for demand, route in zip(problem.demands, plan.routes, strict=True):
        assert (route.src, route.dst) == (demand.src, demand.dst)
        connected = demand.src != demand.dst and nx.has_path(graph, demand.src, demand.dst)
        assert bool(route.paths) == connected
        max_rate = (math.inf if demand.rate is None else demand.rate) if connected else 0
        assert 0 <= route.rate <= max_rate * (1 + 1e-9)
        assert plan.objective != "balance" or route.rate == max_rate
        slots = sum(path.weight for path in route.paths)
        assert slots == plan.p or plan.method == "ecmp" or not connected
        for path in route.paths:
            assert type(path.weight) is int and path.weight > 0
            assert (path.nodes[0], path.nodes[-1]) == (demand.src, demand.dst)
            assert len(set(path.nodes)) == len(path.nodes)
            assert not demand.paths or path.nodes in demand.paths
            for hop, link in zip(pairwise(path.nodes), path.links, strict=True):
                capacity = graph.edges[(*hop, link)]["capacity"]
                utilisation[hop, link] += route.rate * path.weight / slots / capacity
        if max_rate:
            rates.append(route.rate)
    peak = max(utilisation.values(), default=0)
    assert plan.objective == "balance" or peak <= 1 + 1e-9
    if plan.objective == "fair":
        assert plan.value == approx(sum(map(math.log, rates)), abs=1e-7)
    else:
        value = peak if plan.objective == "balance" else sum(rates)
        assert plan.value == approx(value, rel=1e-9, abs=0)
    assert is_no_worse(plan, plan.bound, plan.value, 0)


def is_no_worse(plan, value, other, tolerance=1e-6):
    """Whether `value` is at least as good as `other`, for the plan's objective."""
    if plan.objective == "fair":
        return value >= other - tolerance * len(plan.routes)
    if plan.objective == "balance":
        return value <= other * (1 + tolerance)
    return value >= other * (1 - tolerance)


def enumerate_splits(k, p):
    """Every α of k entries that sums to p."""
    return [
        np.bincount(assignment, minlength=k)
        for assignment in combinations_with_replacement(range(k), p)
    ]


def brute_force_rounding(x, p):
    """The paper's (6), by trying every α: the largest rate that can be kept."""
    return p * max(
        min(rate / int(a) for rate, a in zip(x, alpha, strict=True) if a)
        for alpha in enumerate_splits(len(x), p)
    )


def compute_path_usages(problem, stretch=None):
    """For each demand, a row for each loop-free path: the utilisation of each arc by 1 Mb/s."""
    graph, usage = build_graph(problem), []
    arcs = list(graph.edges(keys=True))
    for demand in problem.demands:
        paths = list(nx.all_simple_edge_paths(graph, demand.src, demand.dst))
        costs = np.array([sum(graph.edges[arc]["cost"] for arc in path) for path in paths])
        rows = [[(arc in path) / graph.edges[arc]["capacity"] for arc in arcs] for path in paths]
        usage.append(np.array(rows)[costs <= costs.min() * (stretch or math.inf) + 1e-9])
    return usage


def compute_fractional_optimum(problem, usage, objective):
    """The optimum where demand i may mix the rows of `usage[i]` in any ratio."""
    rows = np.vstack(usage).T
    owner = np.repeat(np.eye(len(usage)), [len(demand_usage) for demand_usage in usage], axis=1)
    rates = [1e9 if demand.rate is None else demand.rate for demand in problem.demands]
    if objective == "throughput":
        limits = [1] * len(rows) + rates
        return -linprog(-np.ones(rows.shape[1]), np.vstack([rows, owner]), limits).fun
    cost = [0] * rows.shape[1] + [1]
    rows, owner = (
        np.pad(rows, ((0, 0), (0, 1)), constant_values=-1),
        np.pad(owner, ((0, 0), (0, 1))),
    )
    return linprog(cost, rows, np.zeros(len(rows)), owner, rates).fun


def compute_fair_optimum(problem, mixes):
    """The most Σ ln(rate) for two demands with fixed splits. It is concave in the first's rate."""
    (first, second), (one, two) = mixes, problem.demands

    def compute_utility(rate):
        max_second_rate = ((1 - rate * first)[second > 0] / second[second > 0]).min()
        return math.log(rate) + math.log(max(min(max_second_rate, two.rate), 1e-300))

    max_first_rate = min(one.rate, 1 / first.max())
    interior = minimize_scalar(
        lambda x: -compute_utility(x), bounds=(0, max_first_rate), options={"xatol": 1e-10}
    )
    return max(-interior.fun, compute_utility(max_first_rate))


def brute_force_optimum(problem, p, objective, stretch=None):
    """The optimum of the paper's (2) over all loop-free paths, by trying every α of every user."""
    usage = compute_path_usages(problem, stretch)
    mixes = [
        [alpha @ demand_usage / p for alpha in enumerate_splits(len(demand_usage), p)]
        for demand_usage in usage
    ]
    if objective == "fair":
        return max(compute_fair_optimum(problem, choice) for choice in product(*mixes))
    if objective == "balance":
        rates = np.array([demand.rate for demand in problem.demands])
        return min((rates @ np.array(choice)).max() for choice in product(*mixes))
    return max(
        compute_fractional_optimum(problem, [mix[None] for mix in choice], objective)
        for choice in product(*mixes)
    )
