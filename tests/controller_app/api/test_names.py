"""Switch names in the configuration, the API, messages and commands."""

from dataclasses import replace

import pytest

from controller_app.api.server import make_app
from controller_app.cli import plan_metrics
from controller_app.cli.client import ApiClient
from controller_app.cli.main import main
from controller_app.config.manager import ConfigManager
from controller_app.model.names import is_valid_name
from controller_app.model.settings import LinkName
from controller_app.model.topology import SwitchPort
from splitcore import InputError
from tests.controller_app.api.test_api import ApiHarness
from tests.controller_app.simulator import FEATURES, SimulatedNetwork, build_leaf_spine

NAMES = {1: "s1x1", 2: "Zürich #2?", 3: "br0", 101: "s2x1", 102: "br0"}
CONFIG = """
links: [{src: s2x1, dst: s1x1, capacity: 30}]
demands:
- {src: s1x1, dst: "Zürich #2?", rate: 6}
- {src: 2, dst: 1, rate: 1}
host_ports: [{switch: s1x1, port: 3}]
"""


class NamedSwitchHarness(ApiHarness):
    def __init__(self, directory, config=CONFIG):
        (directory / "c.yaml").write_text(config, encoding="utf-8")
        self.config_manager = ConfigManager(str(directory / "c.yaml"))
        self.net = SimulatedNetwork(
            build_leaf_spine(3, 2), [1, 2, 3], **vars(self.config_manager.settings)
        )
        for switch, name in NAMES.items():
            self.net.switches[switch].features = replace(FEATURES, name=name)
        self.net.start_network()
        self.config_manager.post_event = lambda event: self.net.controller.handle_event(
            event, self.net.now
        )
        self.client = make_app(self, self.config_manager, self, {}).test_client()


@pytest.fixture
def api(tmp_path, monkeypatch):
    monkeypatch.delenv("SPLITCTL_TOKEN", raising=False)
    return NamedSwitchHarness(tmp_path)


@pytest.fixture
def splitctl(api, monkeypatch, capsys):
    def send_request(self, method, path, body=None):
        response = api.client.open(f"/api/v1/{path}", method=method, json=body)
        if response.status_code != 200:
            raise InputError(response.json["error"])
        return response.json

    def run_splitctl(*argv):
        main(argv)
        api.net.run_until_converged()
        return "".join(capsys.readouterr())

    monkeypatch.setattr(ApiClient, "send_request", send_request)
    return run_splitctl


@pytest.mark.parametrize(
    "text", ["", "12", "-1", "1.5", "0xg", "deadbeefdeadbeef", "a/b", "..", "a\n"]
)
def test_ambiguous_text_is_not_a_name(text):
    assert not is_valid_name(text)


def test_configuration_resolves_switch_names(api):
    settings = api.net.controller.settings
    assert settings.demands == {(1, 2): 6, (2, 1): 1}
    assert settings.links == {LinkName(101, 1): 30}
    assert settings.host_ports == {SwitchPort(1, 3)}
    assert api.get_json("status")["warnings"] == []


def test_changes_override_named_entries_and_persist(api, tmp_path):
    api.apply_change("PUT", "capacities/1/101", {"capacity": 5})
    preview = api.apply_change("PUT", "drains/switches/s2x1?preview=true")
    assert preview["utilisation"] == pytest.approx(0.6)
    api.apply_change("DELETE", "demands/s1x1/2")
    assert "s1x1" not in api.config_manager.state_file.read_text()
    for controller in api.net.controller, NamedSwitchHarness(tmp_path).net.controller:
        assert controller.settings.demands == {(2, 1): 1}
        assert controller.settings.links == {LinkName(1, 101): 5}


@pytest.mark.parametrize(
    ("name", "cause"),
    [("s1x", "no switch is named 's1x'; did you mean 's1x1'?"), ("br0", "switches 3, 102")],
)
def test_unknown_or_duplicate_name_is_reported(tmp_path, name, cause):
    api = NamedSwitchHarness(tmp_path, f"demands: [{{src: {name}, dst: 2, rate: 1}}]")
    assert not api.net.controller.settings.demands
    (warning,) = api.get_json("status")["warnings"]
    assert cause in warning
    assert cause in api.client.put(f"/api/v1/drains/switches/{name}").json["error"]
    assert cause in api.get_json(f"plan?src={name}")["error"]


def test_named_elastic_demand_rejects_balance(tmp_path):
    api = NamedSwitchHarness(tmp_path, "demands: [{src: s1x1, dst: 2}]")
    response = api.client.patch("/api/v1/settings", json={"objective": "balance"})
    assert "s1x1 -> 2 has none" in response.json["error"]


def test_conflict_after_name_resolution_warns(tmp_path):
    config = """
    hosts: [{mac: "02:00:00:00:00:09", switch: 1, port: 3, vlan: 7}]
    host_ports: [{switch: s1x1, port: 3, vlans: 8}]
    """
    api = NamedSwitchHarness(tmp_path, config)
    assert any("does not carry" in text for text in api.get_json("status")["warnings"])
    assert not api.net.find_broken_pairs()


def test_replacement_switch_inherits_name(api):
    api.net.disconnect_switch(101)
    for leaf in 1, 2:
        api.net.add_link(leaf, 103)
    api.net.switches[103].features = replace(FEATURES, name="s2x1")
    api.net.connect_switches(103)
    api.net.run_until_converged()
    assert api.net.controller.settings.links == {LinkName(103, 1): 30}


def test_messages_use_names_and_fields_use_ids(api):
    for spine in 101, 102:
        api.net.set_link(api.net.get_port(1, spine), False)
    api.net.run_until_converged()
    events = {event["text"]: event["switches"] for event in api.get_json("events")["events"]}
    assert events["s1x1:1 - s2x1:1 is down: its port went down"] == [1, 101]
    assert events["s1x1:2 - 102:1 is down: its port went down"] == [1, 102]
    warnings = api.get_json("status")["warnings"]
    assert any("s1x1 -> Zürich #2?" in text for text in warnings)
    labels = {switch["id"]: switch["label"] for switch in api.get_json("topology")["switches"]}
    assert labels == NAMES | {3: "3", 102: "102"}


def test_commands_accept_and_print_names(splitctl):
    assert splitctl("demand", NAMES[2], "s1x1", "2") == "demand Zürich #2? -> s1x1 is 2 Mb/s\n"
    assert "Zürich #2? -> s1x1" in splitctl("demand")
    plan = splitctl("plan", "s1x1", NAMES[2])
    assert "s1x1:1 s2x1:2 Zürich #2?" in plan
    assert plan.count("->") == 1
    assert "s1x1:1 -> s2x1" in splitctl("status")
    assert "s1x1:2 102:2" in splitctl("drain", "s2x1", "--preview")
    splitctl("drain", "s1x1", "s2x1")
    assert splitctl("drain") == "link s1x1 - s2x1\n"
    assert "did you mean 's2x1'" in splitctl("drain", "S2X1")


def test_worst_failure_is_async_and_uses_names(api, splitctl):
    assert api.get_json("status")["worst_failure_pending"]
    assert "worst failure: link s1x1:" in splitctl("status")
    status = api.get_json("status")
    assert (status["worst_failure"]["peak"], status["worst_failure_pending"]) == (0.6, False)
    assert "\nsplitcore_worst_failure_utilisation_ratio 0.6\n" in api.client.get("/metrics").text


@pytest.mark.parametrize(
    ("keys", "scope", "line"),
    [
        ("", "all paths", "value 0.3, bound 0.3, gap 0.00% over all paths\n"),
        ("paths: 1", "candidate paths", "over candidate paths; over all paths, bound 0.3\n"),
        ("protect: links", "all paths", "loss of links: 60.0% at worst"),
        ("protect: links\nmethod: ecmp", None, "protect does nothing with the method ecmp"),
    ],
)
def test_status_reports_bound_scope(tmp_path, keys, scope, line):
    api = NamedSwitchHarness(tmp_path, "demands: [{src: 1, dst: 2, rate: 6}]\n" + keys)
    status = api.get_json("status")
    assert line in "\n".join([*plan_metrics.format_metrics(status), *status["warnings"], ""])
    if scope:
        assert status["bound_scope"] == scope
        assert f'plan_bound_scope{{scope="{scope}"}} 1.0' in api.client.get("/metrics").text
