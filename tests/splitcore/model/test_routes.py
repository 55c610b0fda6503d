"""Packed routes of a large plan behave identically to unpacked routes."""

import copy
import pickle
from dataclasses import asdict, replace

import pytest

from splitcore import Demand, Link, Route, evaluate, link_loads, load_problem, solve
from splitcore.cli import main
from splitcore.model import routes, translation
from splitcore.plan import get_packed_routes


@pytest.fixture
def problem():
    """A fabric with parallel links, an idle demand, and one with no path."""
    fabric = load_problem("leaf-spine:leaves=5,spines=3,capacity=10,10,40", "gravity")
    links = *fabric.links, replace(fabric.links[0], id="twin"), Link("x", "y", 1, "island")
    edge_case_demands = Demand("leaf1", "x", 1), Demand("x", "y", 0)
    return replace(fabric, links=links, demands=(*edge_case_demands, *fabric.demands))


@pytest.fixture
def pack(monkeypatch):
    """Return a function that makes later plans use packed routes."""

    def enable_packing():
        monkeypatch.setattr(translation, "_MAX_EAGER_ROUTES", 0)
        monkeypatch.setattr(routes, "_ROUTE_BATCH_SIZE", 7)

    return enable_packing


@pytest.mark.parametrize("objective", ["balance", "fair"])
def test_packed_plan_equals_unpacked_plan(problem, pack, objective):
    unpacked = solve(problem, objective=objective, method="paper")
    pack()
    packed = solve(problem, objective=objective, method="paper")
    assert get_packed_routes(packed) and not get_packed_routes(unpacked)
    assert (packed.gap, packed.entries) == (unpacked.gap, unpacked.entries)
    assert link_loads(problem, packed) == link_loads(problem, unpacked)
    assert type(packed.routes) is tuple and type(packed.routes[0]) is Route
    assert packed.routes is packed.routes
    assert packed == unpacked and hash(packed) == hash(unpacked) and repr(packed) == repr(unpacked)
    assert asdict(packed) == asdict(unpacked)
    assert replace(packed, routes=()).entries == 0
    assert copy.deepcopy(packed) == unpacked
    assert pickle.loads(pickle.dumps(packed)) == unpacked
    assert b"numpy" not in pickle.dumps(packed)


def test_packed_plan_evaluates_identically_on_changed_problem(problem, pack):
    unpacked = solve(problem, method="paper")
    changes = [
        problem,
        replace(problem, links=problem.links[1:]),
        replace(problem, links=problem.links[::-1]),
        replace(problem, demands=problem.demands[::-1]),
    ]
    expected = [evaluate(changed, unpacked) for changed in changes]
    pack()
    packed = solve(problem, method="paper")
    assert [evaluate(changed, packed) for changed in changes] == expected


def test_report_unpacks_only_displayed_routes(pack, monkeypatch, capsys):
    command = ["plan", "leaf-spine:leaves=7,spines=2", "--demands", "gravity", "--method", "paper"]
    assert main(command) == 0
    expected = capsys.readouterr().out
    pack()
    monkeypatch.delattr(routes.RouteArrays, "_all_routes")
    assert main(command) == 0
    assert capsys.readouterr().out == expected
