"""Upgrade rankings, against an arc-flow linear program solved for every set of links."""

import json
import random
from dataclasses import replace
from itertools import combinations, permutations

import networkx as nx
import numpy as np
import pytest
from scipy.optimize import linprog

from splitcore import Demand, InputError, Link, Problem, load_problem, rank_upgrades
from splitcore.cli import main
from splitcore.search import capacity


def compute_oracle_peak(problem, upgraded_ids):
    """Return the minimum peak, with one commodity per source, after doubling `upgraded_ids`."""
    nodes = list(problem.all_nodes)
    arcs = [
        (*ends, link.capacity * (2 if link.id in upgraded_ids else 1))
        for link in problem.links
        for ends in [(link.src, link.dst), (link.dst, link.src)][: 2 - problem.directed]
    ]
    incidence = [[(src == node) - (dst == node) for src, dst, _ in arcs] for node in nodes]
    supply = np.zeros((len(nodes), len(nodes)))
    for demand in problem.demands:
        supply[nodes.index(demand.src), nodes.index(demand.src)] += demand.rate
        supply[nodes.index(demand.src), nodes.index(demand.dst)] -= demand.rate
    conservation = np.pad(np.kron(np.eye(len(nodes)), incidence), ((0, 0), (0, 1)))
    loads = np.hstack([np.tile(np.eye(len(arcs)), len(nodes)), [[-arc[2]] for arc in arcs]])
    cost = np.eye(loads.shape[1])[-1]
    return linprog(cost, loads, np.zeros(len(arcs)), conservation, supply.ravel()).fun


def generate_series(seed):
    """Return one or three steps. Few distinct capacities and rates make ties common."""
    rng, directed = random.Random(seed), seed % 4 == 3
    ends = [*nx.cycle_graph(5, nx.DiGraph).edges, *(rng.sample(range(5), 2) for _ in range(2))]
    links = [Link(*pair, rng.choice([10, 10, 20])) for pair in ends]
    pairs = list(permutations(range(5), 2))
    return [
        Problem(links, [Demand(*p, rng.choice([2, 4])) for p in rng.sample(pairs, 5)], directed)
        for _ in range(1 + 2 * (seed % 3 == 0))
    ]


def get_ids(upgrade):
    return tuple(link.id for link in upgrade.links)


@pytest.mark.parametrize("seed", range(1, 4))
def test_ranking_matches_brute_force(seed):
    series = generate_series(seed)
    peaks = {
        ids: max(compute_oracle_peak(problem, ids) for problem in series)
        for size in range(4)
        for ids in combinations(range(7), size)
    }
    ranking = rank_upgrades(series, top=3)
    assert ranking.peak == pytest.approx(peaks[()])
    single_peaks = sorted(peaks[i,] for i in range(7) if peaks[i,] < 0.999 * peaks[()])
    assert [u.peak for u in ranking.single_links] == pytest.approx(single_peaks[:3])
    best = [min(peak for ids, peak in peaks.items() if len(ids) == size) for size in range(4)]
    expected = {size: best[size] for size in (2, 3) if best[size] < 0.999 * best[size - 1]}
    upgrades = [u for u in (*ranking.single_links, *ranking.combinations) if len(u.links) <= 3]
    assert {len(u.links): u.peak for u in upgrades if u.links[1:]} == pytest.approx(expected)
    assert [u.peak for u in upgrades] == pytest.approx([peaks[get_ids(u)] for u in upgrades])
    assert ranking.warnings == ()


@pytest.mark.parametrize("proof_rounds", [1, 25])
def test_tied_links_are_combined_beyond_max_links(monkeypatch, proof_rounds):
    monkeypatch.setattr(capacity, "_PROOF_ROUNDS", proof_rounds)
    links = [Link(node, node + 1, 10 if 0 < node < 7 else 100) for node in range(8)]
    ranking = rank_upgrades(Problem(links, [Demand(0, 8, 8)]))
    (upgrade,) = ranking.combinations
    assert (ranking.single_links, get_ids(upgrade)) == ((), (1, 2, 3, 4, 5, 6))
    assert upgrade.peak == pytest.approx(0.4)
    assert bool(ranking.warnings) == (proof_rounds == 1)


def test_cuts_prune_symmetric_fabric_to_few_evaluations():
    messages = []
    ranking = rank_upgrades(load_problem("leaf-spine:12x4", "uniform:1G"), progress=messages.append)
    (upgrade,) = ranking.combinations
    assert len({link.src for link in upgrade.links}) == len(upgrade.links) == 12
    assert upgrade.peak == pytest.approx(
        compute_oracle_peak(load_problem("leaf-spine:12x4", "uniform:1G"), get_ids(upgrade))
    )
    assert len(messages) < 10


def test_command_reports_worst_step_as_text_json_and_csv(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "links.csv").write_text("src,dst,capacity\na,b,10\nb,c,16\nc,d,0\n")
    (tmp_path / "week.csv").write_text("time,src,dst,rate\nMon,a,c,4\nTue,a,c,8\nWed,a,c,0\n")
    arguments = ["upgrades", "links.csv", "--demands", "week.csv", "--to", "40"]
    assert main([*arguments, "--json", "-o", "out.csv"]) == 0
    data = json.loads(capsys.readouterr().out)
    link = {"id": 0, "src": "a", "dst": "b", "capacity": 10, "new_capacity": 40}
    assert (data["peak"], data["time"]) == (pytest.approx(0.8), "Tue")
    assert data["single_links"] == [{"peak": pytest.approx(0.5), "links": [link]}]
    assert [upgrade["peak"] for upgrade in data["combinations"]] == pytest.approx([0.2])
    assert len((tmp_path / "out.csv").read_text().splitlines()) == 4
    assert main(arguments) == 0
    assert "at Tue" in (text := capsys.readouterr().out) and "2 links together" in text


PROBLEM = Problem([Link("a", "b", 10)], [Demand("a", "b", 1)])


@pytest.mark.parametrize(
    ("network", "options", "expected_error"),
    [
        (PROBLEM, {"factor": 1}, "factor must be > 1"),
        (PROBLEM, {"capacity": 10}, "already has"),
        (PROBLEM, {"demands": [("a", "b")]}, "has no rate"),
        (PROBLEM, {"demands": [("a", "b", 0)]}, "no link has a load"),
        ([PROBLEM, replace(PROBLEM, directed=True)], {}, "same network"),
    ],
)
def test_invalid_input_raises(network, options, expected_error):
    with pytest.raises(InputError, match=expected_error):
        rank_upgrades(network, **options)
