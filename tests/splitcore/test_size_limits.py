"""Library calls refuse input past the size limits, and raise no MemoryError."""

from itertools import repeat

import networkx as nx
import numpy as np
import pytest
from scipy import sparse

import splitcore
from splitcore import Demand, InputError, Link, Problem, SolverError, solve
from splitcore.model.network import ArcNetwork
from splitcore.text import limits

PROBLEM = Problem((Link(0, 1, 10), Link(1, 2, 10)), (Demand(0, 1, 1), Demand(0, 2, 1)))


def test_list_past_demand_limit_is_refused_before_conversion():
    # Converting any entry would raise another error.
    with pytest.raises(InputError, match="too many demands; the limit is 1,000,000"):
        solve(PROBLEM, [None] * 1_200_000, time_limit=1)


@pytest.mark.parametrize(
    "demands",
    [
        None,
        {(0, 1): 1, (0, 2): 1},
        {0: {1: 1, 2: 1}},
        repeat((0, 1, 1)),
        np.ones((3, 3)),
        sparse.csr_array(np.ones((3, 3))),
    ],
)
def test_every_form_of_demands_is_limited(demands, monkeypatch):
    monkeypatch.setattr(limits, "DEMANDS", 1)
    assert solve(PROBLEM, np.diag([1, 0], 1) + np.eye(3)).value == pytest.approx(0.1)
    with pytest.raises(InputError, match="too many demands"):
        solve(PROBLEM, demands)


@pytest.mark.parametrize("name", ["nodes", "links"])
def test_nodes_and_links_are_limited(name, monkeypatch):
    monkeypatch.setattr(limits, name.upper(), 1)
    for network in PROBLEM, nx.path_graph(3):
        with pytest.raises(InputError, match=f"too many {name}"):
            solve(network, {(0, 2): 1})


def test_memory_error_becomes_solver_error(monkeypatch):
    plan = solve(PROBLEM)

    def raise_memory_error(_):
        raise MemoryError

    monkeypatch.setattr(ArcNetwork, "from_problem", raise_memory_error)
    for name in "solve", "bounds", "rank_upgrades", "evaluate", "failures":
        arguments = (PROBLEM, plan) if name in ("evaluate", "failures") else (PROBLEM,)
        with pytest.raises(SolverError, match="out of memory"):
            getattr(splitcore, name)(*arguments)
