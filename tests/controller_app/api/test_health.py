"""`health` and its causes, the expiry of measurements, and drains."""

import time

from tests.controller_app.api.harness import SimulatedApi

DEMAND = "demands: [{src: 1, dst: 2, rate: 14.3}]"


def test_health_follows_link_failure_overload_and_partition(tmp_path):
    api = SimulatedApi(tmp_path, DEMAND)
    net = api.net
    assert api.get_health() == ("ok", set())
    start_time = time.time()
    net.set_link(net.get_port(1, 101), False)
    net.run_until_converged()
    status = api.get_json("status")
    assert api.get_health() == ("degraded", {"link_down", "link_overloaded"})
    assert "link 1:1 - 101:1 is down" in status["warnings"]
    assert any("1:2 - 102:1" in text and "143%" in text for text in status["warnings"])
    assert status["busiest_link"] in ("1:2 -> 102", "102:2 -> 2")
    onset = status["health_causes"][0]["since"]
    assert start_time <= onset <= time.time()

    net.set_link(net.get_port(1, 102), False)
    net.run_until_converged()
    causes = api.get_json("status")["health_causes"]
    assert [(c["code"], c["severity"]) for c in causes] == [
        ("network_partitioned", "critical"),
        ("link_down", "degraded"),
    ]
    assert causes[1]["since"] == onset < causes[0]["since"]
    metrics = api.client.get("/metrics").text
    assert 'splitcore_health{state="critical"} 1.0' in metrics
    assert 'splitcore_health_cause{code="link_down",severity="degraded"} 1.0' in metrics

    for spine in 101, 102:
        net.set_link(net.get_port(1, spine), True)
    net.run_for(2)
    net.run_until_converged()
    assert api.get_health() == ("ok", set())


def test_disconnected_switch_has_no_measurements(tmp_path):
    api = SimulatedApi(tmp_path)
    api.net.offered[1, 2] = 5
    api.net.run_for(3)

    def get_measurements():
        links = [k["measured"] for k in api.get_json("topology")["links"] if k["src"] == 1]
        demands = api.get_json("demands")["demands"]
        return links + [d["measured"] for d in demands if (d["src"], d["dst"]) == (1, 2)]

    assert None not in get_measurements()
    api.net.disconnect_switch(1)
    api.net.run_for(1)
    assert get_measurements() == [None] * 3
    assert api.get_health() == ("degraded", {"switch_unresponsive"})
    assert 'kind="measured",link="1:1",src="1"} NaN' in api.client.get("/metrics").text
    for switch in 2, 3, 101, 102:
        api.net.disconnect_switch(switch)
    assert api.get_health()[0] == "critical"


def test_lost_leaf_stays_critical_until_drained(tmp_path):
    api = SimulatedApi(tmp_path)
    for spine in 101, 102:
        api.net.set_link(api.net.get_port(3, spine), False)
    api.net.disconnect_switch(3)
    api.net.run_for(5)
    assert api.get_json("status")["switches"] == 4
    assert api.get_health() == ("critical", {"switch_lost"})
    assert api.client.put("/api/v1/drains/switches/3").status_code == 200
    assert api.get_health() == ("ok", set())


def test_link_down_across_restart_is_reported(tmp_path):
    api = SimulatedApi(tmp_path)
    port = api.net.get_port(1, 101)
    api.net.set_link(port, False)
    api.net.run_for(3)
    api.restart_controller()
    assert api.get_health() == ("degraded", {"fabric_port_unlinked"})
    assert "port 1:1" in api.get_json("status")["health_causes"][0]["text"]
    api.net.set_link(port, True)
    api.net.run_for(2)
    assert api.get_health() == ("ok", set())


def test_leaf_with_host_port_down_stays_an_edge_switch(tmp_path):
    api = SimulatedApi(tmp_path)
    api.net.switches[3].up[3] = False
    api.net.run_until(lambda: not api.net.controller.intent.topology.roles[3].hosts)
    switches = api.get_json("topology")["switches"]
    assert [switch["id"] for switch in switches if switch["edge"]] == [1, 2, 3]


def test_worst_failure_expires_when_topology_changes(tmp_path):
    api = SimulatedApi(tmp_path, DEMAND)
    while (status := api.get_json("status"))["worst_failure_pending"]:
        time.sleep(0.01)
    assert status["worst_failure"]["age"] == 0
    api.net.set_link(api.net.get_port(1, 101), False)
    api.net.run_until(lambda: len(api.net.controller.intent.topology.capacity) == 10)
    assert api.get_json("status")["worst_failure"] is None


def test_drain_waits_and_reports_overload(tmp_path, monkeypatch, capsys):
    api = SimulatedApi(tmp_path, DEMAND)
    run_splitctl = api.make_cli(monkeypatch, capsys)
    status, output = run_splitctl("drain", "1", "101")
    assert status == 0 and "overload link 1:2 - 102:1" in output
    assert 'splitcore_drained{id="1:1",kind="link"} 1.0' in api.client.get("/metrics").text
    assert run_splitctl("drain", "1", "101", "--undo", "--wait") == (
        0,
        "link 1 - 101 is back in service\nconfirmed by every switch\n",
    )

    status, output = run_splitctl("drain", "102", "--wait")
    assert status == 0 and "143%" in output
    assert api.net.get_weights(1, 2) == {101: 16}
    assert 'splitcore_drained{id="102",kind="switch"} 1.0' in api.client.get("/metrics").text
    assert run_splitctl("status")[1].startswith("health: degraded\n  degraded since 20")

    api.net.switches[1].should_reject = lambda change: True
    status, output = run_splitctl("drain", "102", "--undo", "--wait", "0.3")
    assert status == 1 and "timed out after 0.3 s" in output
