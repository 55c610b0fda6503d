"""Seeded problems for the solver's tests."""

import random
from dataclasses import replace
from itertools import islice, permutations

import networkx as nx

from splitcore import Demand, Link, Problem

SPEEDS = {
    "equal": [10],
    "usual": [10, 25, 40, 100],
    "extreme": [1, 10, 100, 1_000, 10_000, 100_000, 400_000],
}


def make_paper_fabric(m, k, capacity=1.0):
    """The paper's Fig. 6: m sources, k spines and m destinations."""
    links = [Link(f"s{i}", f"x{j}", capacity) for i in range(m) for j in range(k)]
    links += [Link(f"x{j}", f"d{i}", capacity) for i in range(m) for j in range(k)]
    demands = [Demand(f"s{a}", f"d{b}") for a in range(m) for b in range(m)]
    return Problem(links, demands, directed=True)


def make_parallel_links(capacities, *rates):
    """Parallel links from a to b, with a demand for each rate."""
    return Problem([Link("a", "b", c) for c in capacities], [Demand("a", "b", r) for r in rates])


def make_random_mesh(seed, nodes=8, pairs=20, speeds="usual", rated=1.0):
    """A ring with chords. The fraction `rated` of the demands have a rate."""
    rng = random.Random(seed)
    ends = [(index, (index + 1) % nodes) for index in range(nodes)]
    ends += [rng.sample(range(nodes), 2) for _ in range(rng.randint(1, nodes))]
    links = [Link(a, b, rng.choice(SPEEDS[speeds])) for a, b in ends]
    all_pairs = list(permutations(range(nodes), 2))
    demands = [
        Demand(a, b, rng.choice(SPEEDS[speeds]) * rng.random() if rng.random() < rated else None)
        for a, b in rng.sample(all_pairs, min(pairs, len(all_pairs)))
    ]
    return Problem(links, demands)


def make_permutation_problem(graph, seed):
    """Permutation traffic: each node sends and receives one link's capacity."""
    pairs = zip(graph, random.Random(seed).sample(list(graph), len(graph)), strict=True)
    demands = [Demand(a, b, 10) for a, b in pairs if a != b]
    return Problem([Link(a, b, 10) for a, b in graph.edges], demands)


def make_edge_case_problem(seed, rated, max_nodes=9, max_pairs=14):
    """A random valid problem with edge cases.

    It may have disconnected components, self-loops, zero-capacity and parallel links, zero-rate
    demands and listed paths.
    """
    rng = random.Random(seed)
    nodes, directed = range(rng.randint(2, max_nodes)), rng.random() < 0.3
    speeds, scale = rng.choice(list(SPEEDS.values())), rng.choice([1, 1, 1e-9, 1e-3, 1e6, 1e12])
    costs = rng.choice([[1], [1], [1, 2, 3], [0, 0.1, 0.2, 0.3], [1, 1e4]])
    links = [
        Link(
            rng.choice(nodes),
            rng.choice(nodes),
            rng.choice(speeds) * scale * (rng.random() > 0.04),
            cost=rng.choice(costs),
        )
        for _ in range(rng.randint(1, 4 * len(nodes)))
    ]
    graph = nx.DiGraph() if directed else nx.Graph()
    graph.add_nodes_from(nodes)
    graph.add_edges_from((link.src, link.dst) for link in links if link.capacity)
    load, integer_rates = rng.choice([1e-4, 0.1, 1, 1, 3, 1e3]), rng.random() < 0.3
    demands = []
    for _ in range(rng.randint(0, max_pairs)):
        src, dst = rng.choice(nodes), rng.choice(nodes)
        rate = (
            rng.choice(speeds)
            * scale
            * load
            * (rng.randint(0, 8) if integer_rates else rng.random())
        )
        listed = islice(nx.all_simple_paths(graph, src, dst), 3) if rng.random() < 0.1 else ()
        demands.append(Demand(src, dst, rate if rated or rng.random() < 0.4 else None, (*listed,)))
    return Problem(links, demands, directed, tuple(nodes))


def scale_problem(problem, factor):
    """Multiply every capacity and rate by `factor`."""
    links = [replace(link, capacity=link.capacity * factor) for link in problem.links]
    demands = [replace(d, rate=d.rate and d.rate * factor) for d in problem.demands]
    return replace(problem, links=links, demands=demands)


def perturb_demands(problem, seed, drift=0.05):
    """The same problem with each rate moved by up to the fraction `drift`."""
    rng = random.Random(seed)
    demands = [
        replace(d, rate=d.rate and d.rate * rng.uniform(1 - drift, 1 + drift))
        for d in problem.demands
    ]
    return replace(problem, demands=demands)
