import math
from itertools import combinations, pairwise

import networkx as nx
import pytest

from splitcore import Demand, Link, Problem, solve
from splitcore.io.load import load_problem
from splitcore.plotting.drawing import draw_loads, save_figure
from splitcore.plotting.layout import compute_layout

RING = Problem(tuple(Link(n, (n + 1) % 6, 1) for n in range(6)), (Demand(0, 3),), nodes=("x", "y"))


def test_fabric_gets_tiered_layout_automatically():
    heights = {}
    for node, (_, y) in compute_layout(load_problem("fat-tree:4"), {}).items():
        heights.setdefault(node.rstrip("0123456789"), set()).add(y)
    (edge,), (agg,), (core,) = heights["edge"], heights["agg"], heights["core"]
    assert edge < agg < core


@pytest.mark.parametrize(
    "known", [{}, {n: (n, n * n) for n in range(5)}, dict.fromkeys(range(6), (1, 1))]
)
def test_node_positions_are_distinct(known):
    positions = compute_layout(RING, known)
    assert set(positions) == {*range(6), "x", "y"}
    assert min(math.dist(a, b) for a, b in combinations(positions.values(), 2)) > 0.03


def test_known_positions_are_kept_unless_labels_overlap():
    names = [f"a rather long name {n}" for n in range(40)]
    chain = Problem(tuple(Link(a, b, 1) for a, b in pairwise(names)), ())
    spread = {name: (n % 4, n // 4 / 3) for n, name in enumerate(names)}
    assert compute_layout(chain, spread)[names[-1]] == pytest.approx((1, 1))
    crowded = {name: (n / 1000, 0) for n, name in enumerate(names)} | {names[0]: (9, 0)}
    assert compute_layout(chain, crowded) == compute_layout(chain, {})


def test_large_network_gets_distinct_positions():
    links = tuple(Link(a, b, 1) for a, b in nx.grid_2d_graph(18, 18).edges)
    assert len(set(compute_layout(Problem(links, ()), {}).values())) == 18 * 18


@pytest.mark.parametrize("problem", [RING, Problem((), ()), Problem((Link(1, 1, 0),), ())])
def test_svg_output_is_reproducible(tmp_path, problem):
    plan = solve(problem, method="ecmp")
    for name in "first.svg", "second.svg":
        save_figure(draw_loads(problem, {"title": plan}, {}), tmp_path / name)
    assert (tmp_path / "first.svg").read_bytes() == (tmp_path / "second.svg").read_bytes()
