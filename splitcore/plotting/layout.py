"""Node layout."""

import itertools
import math
import statistics
from collections.abc import Mapping
from typing import Any

import networkx as nx

from splitcore.io.raw_model import NodePosition
from splitcore.problem import Node, Problem

# The Kamada-Kawai layout looks best, but takes time quadratic in the number of nodes.
_MAX_KAMADA_KAWAI_NODES = 300
# With more nodes than this, their names would hide the network.
MAX_LABELED_NODES = 90
_MAX_SHIFT = 0.35


def compute_layout(
    problem: Problem, known_positions: Mapping[Any, NodePosition]
) -> dict[Node, NodePosition]:
    """Return positions scaled to [0, 1]: from `known_positions`, else a tiered or spring layout."""
    graph: nx.Graph = nx.Graph(
        (link.src, link.dst) for link in problem.links if link.src != link.dst
    )
    graph.add_nodes_from((*problem.nodes, *(link.src for link in problem.links)))
    if len(graph) < 2:
        return dict.fromkeys(graph, (0.5, 0.0))
    if 2 * len(set(known_positions.values())) > len(graph):
        original = _normalize_positions(_fill_missing_positions(graph, dict(known_positions)))
        positions = _separate_labels(original)
        # Separating dense labels can shift nodes so far that the geography is lost.
        shifts = [positions[node][1] - y for node, (_, y) in original.items()]
        if max(shifts) - min(shifts) < _MAX_SHIFT:
            return positions
    ends = {end for demand in problem.demands for end in (demand.src, demand.dst)}
    layout = _compute_tiered_layout(
        graph, [node for node in graph if node in ends]
    ) or _compute_spring_layout(graph)
    return _separate_labels(_normalize_positions(layout))


def _normalize_positions(positions: dict[Node, NodePosition]) -> dict[Node, NodePosition]:
    xs, ys = zip(*positions.values(), strict=True)
    left, bottom = min(xs), min(ys)
    size = max(max(xs) - left, max(ys) - bottom) or 1.0
    return {node: ((x - left) / size, (y - bottom) / size) for node, (x, y) in positions.items()}


def _separate_labels(positions: dict[Node, NodePosition]) -> dict[Node, NodePosition]:
    """Shift nodes vertically until their labels do not overlap."""
    if len(positions) > MAX_LABELED_NODES:
        return positions
    line_height = 0.04 if len(positions) <= 20 else 0.02
    separated: dict[Node, NodePosition] = {}
    for node, (x, y) in positions.items():
        near = [
            b
            for other, (a, b) in separated.items()
            if abs(x - a) < line_height * (0.7 + (len(str(node)[:24]) + len(str(other)[:24])) / 7)
        ]
        shifts = (line_height / 2 * (step // 2) * (-1) ** step for step in itertools.count(1))
        separated[node] = (
            x,
            next(y + s for s in shifts if all(abs(y + s - b) >= line_height for b in near)),
        )
    bottom = min(y for _, y in separated.values())
    return {node: (x, y - bottom) for node, (x, y) in separated.items()}


def _fill_missing_positions(
    graph: nx.Graph, positions: dict[Node, NodePosition]
) -> dict[Node, NodePosition]:
    """Put each node without a position at its neighbors' centroid, and separate coincident
    nodes."""
    xs, ys = zip(*positions.values(), strict=True)
    step = max(max(xs) - min(xs), max(ys) - min(ys)) / 25
    for node in [*(n for layer in nx.bfs_layers(graph, list(positions)) for n in layer), *graph]:
        if node not in positions:
            near = [positions[other] for other in graph[node] if other in positions]
            near_x, near_y = zip(*near or [(min(xs), min(ys))], strict=True)
            positions[node] = statistics.fmean(near_x), statistics.fmean(near_y)
    sharing: dict[NodePosition, int] = {}
    for node, (x, y) in positions.items():
        rank = sharing[x, y] = sharing.get((x, y), -1) + 1
        # A golden-angle spiral spaces any number of coincident nodes evenly.
        radius, angle = step * math.sqrt(rank), 2.4 * rank
        positions[node] = x + radius * math.cos(angle), y + radius * math.sin(angle)
    return positions


def _compute_tiered_layout(
    graph: nx.Graph, edge_nodes: list[Node]
) -> dict[Node, NodePosition] | None:
    """Draw a fabric in rows above the nodes that have traffic, if no link runs along a row."""
    rows = list(nx.bfs_layers(graph, edge_nodes))
    height = {node: index for index, row in enumerate(rows) for node in row}
    if len(height) < len(graph) or len(edge_nodes) < 3 or not 1 < len(rows) < 5:
        return None
    if any(height[a] == height[b] for a, b in graph.edges):
        return None
    order = {node: index for index, node in enumerate(graph)}
    return {
        node: ((index + 0.5) / len(row), 0.5 * height[node] / (len(rows) - 1))
        for row in rows
        for index, node in enumerate(sorted(row, key=order.__getitem__))
    }


def _compute_spring_layout(graph: nx.Graph) -> dict[Node, NodePosition]:
    # Long edges between the connected components keep them close together.
    joined = graph.copy()
    order = {node: index for index, node in enumerate(graph)}
    parts = nx.connected_components(graph)
    nx.add_path(joined, [min(part, key=order.__getitem__) for part in parts], weight=2)
    if len(graph) <= _MAX_KAMADA_KAWAI_NODES:
        layout = nx.kamada_kawai_layout(joined)
    else:
        layout = nx.spring_layout(joined, seed=0, iterations=30)
    return {node: (float(x), float(y)) for node, (x, y) in layout.items()}
