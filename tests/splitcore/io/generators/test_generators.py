"""Generated fabrics and generated demands."""

import statistics

import networkx as nx
import pytest

from splitcore import solve
from splitcore.errors import InputError
from splitcore.io.load import load_problem
from tests.splitcore.io import sample


@pytest.mark.parametrize(
    ("spines", "p", "multipath", "convex"),
    [(10, 3, 30, 27), (10, 15, 30, 30), (15, 3, 45, 27), (15, 20, 45, 45)],
)
def test_leaf_spine_bounds_match_paper_table_1(spines, p, multipath, convex):
    problem = load_problem(f"leaf-spine:sources=3,spines={spines}")
    bounds = [
        solve(problem, p=p, method="paper", relaxation=r).bound for r in ("multipath", "convex")
    ]
    assert bounds == pytest.approx([multipath, convex])


def test_leaf_spine_per_spine_and_per_link_capacities():
    problem = load_problem("leaf-spine:leaves=2,spines=2,capacity=1 Gb/s,40G,spine2-leaf1=0")
    assert [(link.src, link.dst, link.capacity) for link in problem.links] == [
        ("leaf1", "spine1", 1000),
        ("leaf1", "spine2", 0),
        ("leaf2", "spine1", 1000),
        ("leaf2", "spine2", 40_000),
    ]
    assert sample.get_demands(problem) == [("leaf1", "leaf2", None), ("leaf2", "leaf1", None)]


@pytest.mark.parametrize("short", ["4x2,10G", "4,2", "4,spines=2"])
def test_leaf_spine_accepts_positional_sizes(short):
    assert load_problem(f"leaf-spine:{short}") == load_problem("leaf-spine:leaves=4,spines=2")


@pytest.mark.parametrize("k", [2, 4, 6])
def test_fat_tree_has_one_path_per_core_switch(k):
    problem = load_problem(f"fat-tree:k={k},capacity=1,2")
    graph = nx.Graph((link.src, link.dst, {"capacity": link.capacity}) for link in problem.links)
    assert len(graph) == 5 * k * k // 4
    assert len(list(nx.all_shortest_paths(graph, "edge1", f"edge{k * k // 2}"))) == k * k // 4
    assert graph.degree("agg1", weight="capacity") == 3 * k // 2


@pytest.mark.parametrize(
    ("spec", "expected_error"),
    [
        ("leaf-spine", "'leaves' is missing; write it as"),
        ("leaf-spine:leafs=4,spines=2", "did you mean 'leaves'"),
        ("leaf-spine:4x0", "spines must be a whole number from 1, not '0'"),
        ("leaf-spine:4x3,capacity=1,2", "2 capacities; give one, or 3"),
        ("leaf-spine:4x2,leaf9-spine1=1", "no link 'leaf9-spine1'"),
        ("leaf-spine:4x2,leaves=5", "given twice"),
        ("leaf-spine:9999x9999", "too many links"),
        ("leaf-spine:2000x1", "too many pairs"),
        ("fat-tree:3", "even"),
        ("fat-tree:1000000", "too many nodes"),
    ],
)
def test_invalid_generator_spec_raises(spec, expected_error):
    with pytest.raises(InputError, match=expected_error):
        load_problem(spec)


def test_uniform_demands_cover_all_leaf_pairs():
    rates = [demand.rate for demand in load_problem("leaf-spine:3x2", "uniform:2G").demands]
    assert rates == [2000] * 6


def test_gravity_demands_have_product_form_and_given_mean():
    rate = {(d.src, d.dst): d.rate for d in load_problem("leaf-spine:4x2", "gravity:5").demands}
    assert statistics.fmean(rate.values()) == pytest.approx(5)
    assert rate["leaf1", "leaf3"] / rate["leaf1", "leaf4"] == pytest.approx(
        rate["leaf2", "leaf3"] / rate["leaf2", "leaf4"]
    )


def test_gravity_depends_on_seed_not_file_order():
    def generate_rates(name, seed):
        problem = load_problem(sample.SAMPLES_DIRECTORY / name, "gravity", seed=seed)
        return [rate for _, _, rate in sample.get_demands(problem)]

    assert generate_rates("links.csv", 1) == pytest.approx(generate_rates("repetita.graph", 1))
    assert generate_rates("links.csv", 1) != pytest.approx(generate_rates("links.csv", 2))
