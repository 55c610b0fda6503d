"""`splitctl pin` and its HTTP routes, against the controller core and model switches."""

import json
from dataclasses import replace
from itertools import permutations

import pytest

import splitcore
from controller_app.api import security
from controller_app.api.pins import read_pins
from controller_app.cli.client import ApiClient
from controller_app.cli.main import main
from controller_app.config.manager import ConfigManager
from controller_app.config.overrides import ApiOverrides, parse_overrides, serialize_overrides
from controller_app.model.names import SwitchNames
from controller_app.model.settings import LinkName
from controller_app.model.topology import Arc
from splitcore import InputError
from tests.controller_app.api.test_api import ApiHarness


def make_route(src, dst, *paths):
    listed = [
        {"nodes": nodes, "weight": weight, **extra_fields} for nodes, weight, extra_fields in paths
    ]
    return {"src": src, "dst": dst, "paths": listed}


ACTIVE_ROUTE = make_route(
    1, "0x2", ([1, 102, 2], 3, {}), ([1, 101, 2], 1, {"links": ["1:3", None]})
)
IDLE_ROUTE = make_route(3, 2, ([3, 102, 2], 4, {"links": [4, "mine"]}))


@pytest.fixture
def api(tmp_path, monkeypatch):
    monkeypatch.delenv("SPLITCTL_TOKEN", raising=False)
    return ApiHarness(tmp_path)


@pytest.fixture
def splitctl(api, tmp_path, monkeypatch, capsys):
    """Return a function that runs the command, with PLAN standing for a file of those routes."""

    def send_request(client, method, path, body=None):
        response = api.client.open(f"/api/v1/{path}", method=method, json=body)
        if response.status_code != 200:
            raise InputError(response.json["error"])
        return response.json

    def run_splitctl(command_line, *routes, status=0):
        (tmp_path / "plan.json").write_text(json.dumps({"p": 4, "routes": routes}))
        assert main(command_line.replace("PLAN", str(tmp_path / "plan.json")).split()) == status
        api.net.run_until_converged()
        return "".join(capsys.readouterr())

    monkeypatch.setattr(ApiClient, "send_request", send_request)
    return run_splitctl


def test_pin_preview_install_persist_and_undo(api, splitctl):
    before = api.net.get_weights(1, 2)
    preview = splitctl("pin PLAN --preview", ACTIVE_ROUTE, IDLE_ROUTE)
    assert "2 of 6 pairs would move, and the busiest link go from 30.0% to 45.0%" in preview
    assert (api.net.get_weights(1, 2), splitctl("pin")) == (before, "nothing is pinned\n")

    splitctl("pin PLAN 3 2", ACTIVE_ROUTE, IDLE_ROUTE)
    assert (api.net.get_weights(1, 2), api.net.get_weights(3, 2)) == (before, {102: 4})
    assert "1 pinned pair; value 0.3 without pins" in splitctl("plan")
    splitctl("pin PLAN", ACTIVE_ROUTE)
    assert api.net.get_weights(1, 2) == {102: 3, 101: 1}
    assert " ".join(splitctl("pin 1 2").split()[4:]) == "1 -> 2 exact 1 102 2 3 1:3 101 2 1"
    plan = splitctl("plan 1 2")
    assert "value 0.45, bound 0.3, gap 50.00% over all paths" in plan
    assert "2 pinned pairs; value 0.3 without pins" in plan
    assert "declared, pinned" in plan
    stored = ConfigManager(str(api.config_manager.config)).settings.pins
    assert stored == api.config_manager.settings.pins

    saved = json.loads(splitctl("pin --json"))
    splitctl("pin --undo 3 2")
    assert [r["pinned"] for r in api.get_json("plan")["routes"]] == [True] + [False] * 5
    assert "is not pinned" in splitctl("pin --undo 3 2", status=2)
    splitctl("pin --undo")
    assert (api.net.get_weights(1, 2), api.get_json("status")["pins"]) == (before, None)
    api.apply_change("POST", "pins", saved)
    assert api.config_manager.settings.pins == stored


def test_altered_pin_reports_state_and_warning(api, splitctl):
    splitctl("pin PLAN", ACTIVE_ROUTE, IDLE_ROUTE)
    api.apply_change("PUT", "drains/switches/102")
    assert [r["state"] for r in api.get_json("pins")["routes"]] == ["repaired", "suspended"]
    assert "the pin of 1 -> 2, 3 -> 2 is not installed as given" in splitctl("plan")
    api.apply_change("DELETE", "drains/switches/102")
    assert api.get_json("status")["pins"]["exact"] == 2


def test_invalid_route_is_named_and_nothing_changes(api, splitctl):
    for path, extra_fields, message in (
        ([1, 102, 3, 102, 2], {}, "it has a loop"),
        ([1, 2], {}, "there is no link from 1 to 2"),
        ([1, 9, 2], {}, "no switch has the datapath id 9"),
        ([1, "spine", 2], {}, "no switch is named 'spine'"),
        ([1, [], 2], {}, "a switch is its name or its datapath id"),
        ([1, 101, 2], {}, "2 links lead from 1 to 101; in `links`, write 1:1 or 1:3"),
        ([1, 102, 2], {"links": ["1:1", None]}, "there is no link 1:1 from 1 to 102"),
    ):
        error = splitctl(
            "pin PLAN", IDLE_ROUTE, make_route(1, 2, (path, 4, extra_fields)), status=2
        )
        assert f"plan.json: routes[1], from 1 to 2: paths[0]: {message}" in error
    assert "has no route for 1 -> 2" in splitctl("pin PLAN 1 2", IDLE_ROUTE, status=2)
    assert "write `pin" in splitctl("pin PLAN --undo", IDLE_ROUTE, status=2)
    assert api.config_manager.overrides == ApiOverrides()
    assert not api.config_manager.state_file.exists()


def test_pin_request_has_larger_body_limit(api):
    padded = {"p": 4, "routes": [IDLE_ROUTE], "warnings": ["x" * security.MAX_BODY_BYTES]}
    assert api.client.post("/api/v1/pins", json=padded).status_code == 200
    assert api.client.patch("/api/v1/settings", json=padded).status_code == 413


def test_64x16_plan_fits_request_and_state_file():
    leaves, spines = range(1, 65), range(101, 117)
    arcs = [Arc(leaf, spine - 100, spine, leaf) for leaf in leaves for spine in spines]
    routes = [
        make_route(a, b, *(([a, spine, b], 1, {}) for spine in spines))
        for a, b in permutations(leaves, 2)
    ]
    plan = {"p": 16, "routes": routes}
    assert len(json.dumps(plan)) < security.MAX_PLAN_BYTES
    pins = read_pins(
        plan, SwitchNames(), {*leaves, *spines}, [*arcs, *(arc.reverse for arc in arcs)]
    )
    assert [len(pin) for pin in pins.values()] == [16] * 4032
    assert parse_overrides(serialize_overrides(ApiOverrides(pins=pins)), "state").pins == pins


def test_exported_problem_includes_link_costs(api, tmp_path):
    costs = {LinkName(2, 101): 7.0, LinkName(2, 3): 1.0}
    api.config_manager.base = replace(api.config_manager.base, costs=costs)
    api.apply_change("PATCH", "settings", {"p": 8})
    (tmp_path / "problem.json").write_text(json.dumps(api.get_json("problem")))
    links = splitcore.load_problem(tmp_path / "problem.json").links
    assert {(k.src, k.dst) for k in links if k.cost == 7} == {(2, 101), (101, 2)}
    assert (
        "a cost is set for 2 - 3, but no such link has been found"
        in api.get_json("plan")["warnings"]
    )
