"""`trace`, `ports` and `tables`."""

from dataclasses import replace

from openapi_schema_validator import OAS31Validator

from controller_app.model.rules import GroupEntry
from tests.controller_app.api.harness import CountingNetwork, SimulatedApi
from tests.controller_app.simulator import FEATURES, build_leaf_spine, make_mac

MBPS = 1e6 / 8  # bytes per second


def test_trace_finds_congested_link_and_dropping_host_port(tmp_path, monkeypatch, capsys):
    api = SimulatedApi(tmp_path, "links: [{src: 1, dst: 101, capacity: 30}]")
    net, run_splitctl = api.net, api.make_cli(monkeypatch, capsys)
    net.announce_ip(make_mac(1), "10.0.0.1")
    net.announce_ip(make_mac(2), "2001:db8::2")
    net.run_for(3)

    def get_trace():
        return api.get_json("trace?src=10.0.0.1&dst=2001:DB8:0::2")

    trace = get_trace()
    assert [(trace[end]["switch"], trace[end]["port"]) for end in ("src", "dst")] == [
        (1, 3),
        (2, 3),
    ]
    shares = {path["nodes"][1]: 16 * path["share"] for path in trace["paths"]}
    assert shares == net.get_weights(1, 2)
    assert trace["bottleneck"] is None and "no hop is congested" in trace["verdict"]

    net.port_rates["ports", net.get_port(102, 2)] = 9 * MBPS
    net.port_rates["port_received_octets", (1, 3)] = 5 * MBPS
    net.run_for(10)
    assert get_trace()["verdict"] == "likely bottleneck: 102:2 -> 2, which is at 90% of 10 Mb/s"
    assert round(get_trace()["first_hop"]["utilisation"], 2) == 0.5

    net.port_rates["port_drops", (2, 3)] = 50
    net.run_for(1.5)
    assert api.get_health() == ("ok", set()), "a burst of drops raises no warning"
    net.port_rates["port_errors", net.get_port(2, 101)] = 5
    net.run_for(8)
    assert api.get_health() == ("degraded", {"port_congested", "port_errors"})
    status, output = run_splitctl("trace", make_mac(1).upper(), "2001:db8::2")
    assert status == 0 and "likely bottleneck: 2:3 -> host, which drops 50 frames/s" in output
    (row,) = run_splitctl("ports", "2")[1].splitlines()[-1:]
    assert row.split()[:4] == ["2:3", "up", "10", "Mb/s"] and "2001:db8::2" in row
    assert 'kind="drops",port="3",switch="2"}' in api.client.get("/metrics").text
    components = api.get_json("openapi.json")["components"]
    api.recorder.record_sample(2e9)
    for name, document in (
        ("Trace", get_trace()),
        ("HostPorts", api.get_json("ports")),
        ("Tables", api.get_json("tables")),
        ("LoadCurve", api.get_json("history/load?link=1:1&until=2000000000")),
        ("DemandSeries", api.get_json("history/demands?until=2000000000")),
    ):
        schema = {"$ref": f"#/components/schemas/{name}", "components": components}
        OAS31Validator(schema).validate(document)

    net.port_rates.clear()
    net.run_for(8)
    assert api.get_health() == ("ok", set())
    for spine in 101, 102:
        net.set_link(net.get_port(2, spine), False)
    net.run_until_converged()
    assert get_trace()["verdict"] == "unreachable: no path is installed for 1 -> 2"
    assert run_splitctl("trace", "h1", "10.0.0.1") == (
        2,
        "splitctl: src: 'h1' is not a host's IP or MAC address\n",
    )


def test_trace_follows_routes_and_explains_unreachable_hosts(tmp_path):
    config = """
    hosts:
      - {mac: "02:00:00:00:00:02", switch: 2, port: 3, vlan: 20}
      - {mac: "02:00:00:00:00:03", switch: 3, port: 3, vlan: 30}
    """
    api = SimulatedApi(tmp_path, config)

    def announce_addresses():
        for number, ip, vlan in (1, "10.1.0.5", 0), (2, "10.2.0.5", 20), (3, "10.3.0.5", 30):
            api.net.announce_ip(make_mac(number), ip, vlan)

    def get_trace(dst):
        return api.get_json(f"trace?src=10.1.0.5&dst={dst}&probe=false")

    announce_addresses()
    assert "the untagged VLAN and the destination in VLAN 20" in get_trace("10.2.0.5")["verdict"]
    assert "10.1.0.6 is an unknown host" in get_trace("10.1.0.6")["verdict"]
    assert "same host" in get_trace(make_mac(1))["error"]

    config += """
    gateways:
      - {address: 10.1.0.1/24}
      - {address: 10.2.0.1/24, vlan: 20}
      - {address: 10.3.0.1/24, vlan: 30, vrf: blue}
    routes: [{prefix: 192.0.2.0/24, via: 10.2.0.5}, {prefix: 198.51.100.0/24, via: 10.2.0.6}]
    """
    api.config_manager.config.write_text(config)
    api.config_manager.reload_config()
    api.net.run_for(0.1)
    announce_addresses()
    for dst, note in (
        ("10.2.0.5", "into 10.2.0.0/24"),
        ("192.0.2.9", "by 192.0.2.0/24 via 10.2.0.5"),
    ):
        trace = get_trace(dst)
        assert note in trace["notes"][0] and trace["reachable"]
        assert [path["nodes"] for path in trace["paths"]] == [[1, 101, 2], [1, 102, 2]]
    assert "no route to 10.3.0.5" in get_trace("10.3.0.5")["verdict"]
    assert "has no live next hop" in get_trace("198.51.100.1")["verdict"]
    assert "unknown host" in get_trace("10.2.0.77")["verdict"]


def test_tables_show_occupancy_and_per_switch_bucket_limit(tmp_path, monkeypatch, capsys):
    net = CountingNetwork(build_leaf_spine(3, 4), [1, 2, 3])
    net.switches[1].features = replace(FEATURES, name="leaf1", max_flows=(40,))
    config = "{backups: false, max_buckets: 6, switches: [{switch: leaf1, max_buckets: 4}]}"
    api = SimulatedApi(tmp_path, config, net)
    for switch, limit in (1, 4), (2, 6):
        groups = net.switches[switch].get_rules_of_type(GroupEntry)
        assert sum(len(group.buckets) for group in groups) == limit
        tables = api.get_json(f"tables?switch={switch}")["switches"][0]["tables"]
        assert {"name": "buckets", "used": limit, "limit": limit} in tables
    count = sum(key[:2] == ("flow", 0) for key in net.switches[1].rules)
    rows = api.make_cli(monkeypatch, capsys)("tables", "leaf1")[1].splitlines()
    assert f"leaf1 flow table 0 (port) {count} 40 {count / 40:.1%}".split() in map(str.split, rows)

    count = sum(key[:2] == ("flow", 1) for key in net.switches[2].rules)
    net.switches[2].should_reject = lambda change: change.rule.key[:2] == ("flow", 1)
    net.send_host_frame(make_mac(9), net.hosts[make_mac(2)])
    net.run_for(1)
    cause = api.get_json("status")["health_causes"][0]
    assert (cause["code"], cause["severity"]) == ("table_full", "critical")
    assert f"flow table 1 (source) holds {count} entries and needs {count + 1}" in cause["text"]
