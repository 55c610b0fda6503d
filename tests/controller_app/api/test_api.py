"""The Flask app against the controller core and model switches."""

import json
import re
from dataclasses import replace

import pytest
from openapi_schema_validator import OAS31Validator
from openapi_spec_validator import validate
from prometheus_client.parser import text_string_to_metric_families

import splitcore
from controller_app.api.server import make_app
from controller_app.config.manager import ConfigManager
from controller_app.model import messages as m
from controller_app.planning.solving import solve_job
from splitcore import InputError
from tests.controller_app.simulator import FEATURES, SimulatedNetwork, build_leaf_spine

TOKEN = "0123456789abcdef"
NAME = 'leaf "1"\n} 9\\'


class ApiHarness:
    """Test client for the app. It also acts as a fake event loop and solver process."""

    max_stall_seconds = 0.0

    def __init__(self, directory):
        (directory / "c.yaml").write_text("demands: [{src: 1, dst: 2, rate: 6}]")
        self.config_manager = ConfigManager(str(directory / "c.yaml"))
        self.net = SimulatedNetwork(
            [*build_leaf_spine(3, 2), (1, 101)], [1, 2, 3], demands={(1, 2): 6.0}
        )
        self.net.switches[1].features = replace(FEATURES, name=NAME)
        self.net.start_network()
        self.config_manager.post_event = lambda event: self.net.controller.handle_event(
            event, self.net.now
        )
        self.app = make_app(self, self.config_manager, self, {})
        self.client = self.app.test_client()

    def call_in_loop(self, read, timeout=None):
        return read(self.net.controller)

    def solve_job(self, job):
        return m.SolveFinished(solve_job(job))

    def run_in_child(self, work, job):
        return work(job)

    def get_json(self, path):
        return self.client.get(f"/api/v1/{path}").json

    def apply_change(self, method, path, body=None):
        response = self.client.open(f"/api/v1/{path}", method=method, json=body)
        assert response.status_code == 200, response.text
        assert "preview" in path or not self.get_json("plan")["confirmed"]
        self.net.run_until_converged()
        return response.json


@pytest.fixture
def api(tmp_path, monkeypatch):
    monkeypatch.delenv("SPLITCTL_TOKEN", raising=False)
    return ApiHarness(tmp_path)


@pytest.fixture(scope="module")
def shared_api(tmp_path_factory):
    """One harness for the tests that change nothing."""
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.delenv("SPLITCTL_TOKEN", raising=False)
        return ApiHarness(tmp_path_factory.mktemp("api"))


def test_openapi_spec_matches_routes_and_responses(api):
    spec = api.get_json("openapi.json")
    validate(spec)
    served = {
        (re.sub("<(.*?)>", r"{\1}", rule.rule), method.lower())
        for rule in api.app.url_map.iter_rules()
        for method in rule.methods - {"HEAD", "OPTIONS"}
        if rule.endpoint not in ("get_page", "static")
    }
    described = {(path, method) for path, item in spec["paths"].items() for method in item}
    assert served == {entry for entry in described if entry[1] != "parameters"}
    for name in "Status", "Topology", "Plan", "Demands", "Events":
        schema = {"$ref": f"#/components/schemas/{name}", "components": spec["components"]}
        OAS31Validator(schema).validate(api.get_json(name.lower()))


def test_exported_problem_and_plan_are_consistent(api, tmp_path):
    for name in "problem", "plan":
        (tmp_path / f"{name}.json").write_text(json.dumps(api.get_json(name)))
    problem = splitcore.load_problem(tmp_path / "problem.json")
    plan = splitcore.load_plan(tmp_path / "plan.json")
    assert [(d.src, d.dst) for d in problem.demands] == [(r.src, r.dst) for r in plan.routes]
    assert len(plan.routes) == 6
    assert splitcore.evaluate(problem, plan).value == pytest.approx(plan.value) == 0.3


def test_changes_are_applied_persisted_and_reversible(api):
    first = api.get_json("plan")
    api.apply_change("PATCH", "settings", {"p": 4, "method": "paper"})
    api.apply_change("PUT", "demands/0x3/0000000000000001", {"rate": None})
    api.apply_change("DELETE", "demands/1/2")
    api.apply_change("PUT", "capacities/101/3", {"capacity": "1G"})
    api.apply_change("PUT", "drains/links/1/101?port=1")
    api.apply_change("PUT", "drains/switches/102")
    plan = api.get_json("plan")
    assert (plan["p"], plan["method"], plan["objective"]) == (4, "paper", "throughput")
    assert plan["routes"][0]["demand"] == "elastic"
    assert [path["links"] for path in plan["routes"][0]["paths"]] == [["3:1", "101:4"]]
    assert {
        k["capacity"] for k in api.get_json("topology")["links"] if 3 in (k["src"], k["dst"])
    } == {
        10,
        1000,
    }
    assert ConfigManager(str(api.config_manager.config)).settings == api.config_manager.settings

    api.apply_change("PATCH", "settings", {"p": None, "method": None})
    api.apply_change("DELETE", "demands/3/1")
    api.apply_change("PUT", "demands/1/2", {"rate": 6})
    api.apply_change("DELETE", "capacities/3/101")
    api.apply_change("DELETE", "drains/links/101/1?port=1")
    api.apply_change("DELETE", "drains/switches/102")
    assert api.config_manager.settings == api.config_manager.base
    assert api.get_json("plan")["value"] == pytest.approx(first["value"])
    assert any(
        "102 is back in service" in event["text"] for event in api.get_json("events")["events"]
    )


def test_preview_predicts_change_without_applying_it(api):
    api.net.changes.clear()
    preview = api.apply_change("PUT", "drains/switches/101?preview=true")
    assert (preview["utilisation_now"], preview["utilisation"]) == pytest.approx((0.3, 0.6))
    assert not api.net.changes
    assert not api.config_manager.state_file.exists()
    api.apply_change("PUT", "drains/switches/101")
    for expected, route in zip(preview["routes"], api.get_json("plan")["routes"], strict=True):
        assert [k["links"] for k in route["paths"]] == [k["links"] for k in expected["paths"]]


def test_disconnecting_drain_keeps_connectivity_and_warns(api):
    api.apply_change("PUT", "drains/switches/101")
    assert not api.get_json("status")["warnings"]
    api.apply_change("PUT", "drains/switches/102")
    assert not api.net.find_broken_pairs()
    assert any("drained but in use" in text for text in api.get_json("status")["warnings"])


@pytest.mark.parametrize(
    ("request_line", "body", "status", "named"),
    [
        ("PUT demands/1/2", '{"rate": -1}', 400, "rate"),
        ("PUT demands/1/2", '{"rate": NaN}', 400, "rate"),
        ("PUT demands/1/2", '{"rate": true}', 400, "rate"),
        ("PUT demands/1/2", '{"rate": [1]}', 400, "rate"),
        ("PUT demands/1/2", '{"rate": 1' + "0" * 5000 + "}", 400, "body|rate"),
        ("PUT demands/1/2", "{}", 400, "rate"),
        ("PUT demands/1/2", '{"rte": 1}', 400, "'rte'; did you mean 'rate'"),
        ("PUT demands/1/2", "[" * 50_000, 400, "not JSON"),
        ("PUT demands/1/2", "3", 400, "object with rate"),
        ("PUT demands/1/2", " " * 70_000, 413, "65536"),
        ("PUT demands/1/2?previw=1", '{"rate": 1}', 400, "did you mean 'preview'"),
        ("PUT demands/1/1", '{"rate": 1}', 400, "dst"),
        ("PUT demands/x/2", '{"rate": 1}', 400, "src"),
        ("PUT demands/1/77", '{"rate": 1}', 404, "dst"),
        ("DELETE demands/2/1", "", 404, "2 -> 1"),
        ("PATCH settings", '{"p": 4, "method": "magic"}', 400, "method"),
        ("PATCH settings", '{"p": 4.5}', 400, "p:"),
        ("PATCH settings", '{"objective": "fair", "method": "exact"}', 400, "method"),
        ("PUT capacities/1/2", '{"capacity": 5}', 404, "no link 1 - 2"),
        ("PUT capacities/1/101", '{"capacity": null}', 400, "capacity"),
        ("PUT drains/links/1/101?port=2", "", 404, "port"),
        ("DELETE drains/switches/101", "", 404, "not drained"),
        ("POST plan", "", 405, "not allowed"),
        ("GET events?after=x", "", 400, "after"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_invalid_request_names_field_and_changes_nothing(
    shared_api, request_line, body, status, named
):
    api = shared_api
    method, path = request_line.split()
    response = api.client.open(
        f"/api/v1/{path}", method=method, data=body, content_type="application/json"
    )
    assert response.status_code == status
    assert re.search(named, response.json["error"])
    assert api.net.controller.settings == api.config_manager.base
    assert not api.config_manager.state_file.exists()


def test_change_is_not_applied_if_persisting_fails(api):
    api.config_manager.state_file = api.config_manager.config / "state.json"
    response = api.client.put("/api/v1/drains/switches/101")
    assert (response.status_code, "cannot write" in response.json["error"]) == (500, True)
    assert api.net.controller.settings == api.config_manager.settings == api.config_manager.base


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Origin": "http://localhost"}, 200),
        ({"Origin": "http://other.example"}, 403),
        ({"Origin": "http://localhost:8000"}, 403),
        ({"Origin": "null"}, 403),
        ({"Host": "other.example", "Origin": "http://other.example"}, 403),
        ({"Host": "127.0.0.1.other.example"}, 403),
        ({"Host": "[::1]:8653"}, 200),
        ({"Content-Type": "text/plain"}, 415),
    ],
)
def test_cross_origin_request_is_rejected(api, headers, status):
    headers = {"Content-Type": "application/json"} | headers
    response = api.client.put("/api/v1/demands/2/1", data='{"rate": 1}', headers=headers)
    assert response.status_code == status
    assert ((2, 1) in api.config_manager.settings.demands) == (status == 200)
    assert "Access-Control-Allow-Origin" not in response.headers
    assert "frame-ancestors 'none'" in response.headers["Content-Security-Policy"]


def test_non_loopback_address_requires_valid_token(tmp_path, monkeypatch):
    config = tmp_path / "c.yaml"
    config.write_text("api: 0.0.0.0:8653")
    for token, message in ("", "needs a token"), ("short", "at least 16"):
        monkeypatch.setenv("SPLITCTL_TOKEN", token)
        with pytest.raises(InputError, match=message):
            ConfigManager(str(config))
    config.write_text("api: 0.0.0.0:8653\ntoken_file: token")
    (tmp_path / "token").write_text(TOKEN + "\n")
    assert ConfigManager(str(config)).token == TOKEN


def test_token_is_required_except_for_static_files(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("SPLITCTL_TOKEN", TOKEN)
    caplog.set_level("DEBUG")
    client = ApiHarness(tmp_path).client
    for path in "/api/v1/plan", "/metrics", "/healthz":
        for invalid_header in "", TOKEN, f"Basic {TOKEN}", f"Bearer {TOKEN[:-1]}", "Bearer é":
            assert client.get(path, headers={"Authorization": invalid_header}).status_code == 401
        assert client.get(path, headers={"Authorization": f"Bearer {TOKEN}"}).status_code == 200
    assert client.put("/api/v1/drains/switches/101").status_code == 401
    for path in "/", "/static/page.js":
        with client.get(path) as response:
            assert response.status_code == 200
    assert TOKEN not in caplog.text


def test_metrics_parse_and_escape_labels(api):
    families = {f.name: f for f in text_string_to_metric_families(api.client.get("/metrics").text)}
    assert families["splitcore_switch_up"].samples[0].labels == {"switch": "1", "name": NAME}
    loads = families["splitcore_link_utilisation_ratio"].samples
    assert max(s.value for s in loads if s.labels["kind"] == "planned") == pytest.approx(0.3)
    for name in "solve_seconds", "install_seconds", "plan_changes", "rule_changes":
        assert families[f"splitcore_{name}"].samples[0].value > 0
    assert families["splitcore_switch_errors"].samples[0].value == 0
