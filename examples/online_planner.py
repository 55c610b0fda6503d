"""A load-aware online planner: splitctl run --planner examples/online_planner.py:plan_splits"""

from itertools import pairwise

import networkx as nx

STEP = 0.5  # the share of a pair's traffic that one call may move


def plan_splits(state):
    """Move each pair towards the shortest paths that the other traffic leaves most capacity on."""
    splits, edges = {}, state.graph.edges
    for pair, rate in state.demands.items():
        if not nx.has_path(state.graph, *pair):
            continue
        weights = state.splits.get(pair, {})
        paths = [tuple(path) for path in nx.all_shortest_paths(state.graph, *pair)]
        shares = {path: weights.get(path, 0) / (sum(weights.values()) or 1) for path in paths}
        spare = {}
        for path in paths:
            unused = min(edges[hop]["capacity"] - edges[hop]["load"] for hop in pairwise(path))
            spare[path] = max(unused + rate * shares[path], 0.01)
        moves = {path: STEP * (spare[path] / sum(spare.values()) - shares[path]) for path in paths}
        splits[pair] = {path: shares[path] + moves[path] for path in paths}
        for path in paths:  # The next pairs see the load that this one has moved.
            for hop in pairwise(path):
                edges[hop]["load"] += rate * moves[path]
    return splits
