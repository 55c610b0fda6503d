"""Splits from an algorithm of your own, scored against the optimum and saved for the lab.

python examples/own_splits.py examples/two-paths.json own.json
sudo .venv/bin/splitlab run examples/two-paths.json --plan own.json
"""

import json
import sys
from itertools import pairwise
from pathlib import Path

import networkx as nx

import splitcore

P = 16

problem = splitcore.load_problem(sys.argv[1])
graph = nx.DiGraph() if problem.directed else nx.Graph()
for link in problem.links:
    graph.add_edge(link.src, link.dst, link=link, slots=0)


def compute_congestion_cost(src, dst, edge):
    """Return a link's cost: its slot count after one more slot, divided by its capacity."""
    return (edge["slots"] + 1) / edge["link"].capacity


routes = []
for demand in problem.demands:
    weights = {}
    for _ in range(P):  # Assign each slot to the least congested path.
        nodes = tuple(nx.shortest_path(graph, demand.src, demand.dst, compute_congestion_cost))
        edges = [graph.edges[hop] for hop in pairwise(nodes)]
        for edge in edges:
            edge["slots"] += 1
        key = nodes, tuple(edge["link"].id for edge in edges)
        weights[key] = weights.get(key, 0) + 1
    paths = tuple(splitcore.Path(*key, weight) for key, weight in weights.items())
    routes.append(splitcore.Route(demand.src, demand.dst, 0, paths))

# `evaluate` works out the rates, the value and the bound, which are 0 here.
own = splitcore.evaluate(problem, splitcore.Plan(P, "balance", "own", 0, 0, tuple(routes)))
print(f"own: the busiest link is at {own.value:.0%}")
for method in "ecmp", "wcmp", "best":
    print(f"{method}: {splitcore.solve(problem, p=P, method=method).value:.0%}")
Path(sys.argv[2]).write_text(json.dumps(own.to_dict()))
