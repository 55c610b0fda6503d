"""Other apps, other managers, the framework's options, and reloads."""

import json
import signal
import socket
import urllib.request

import pytest

from mininet_scenarios.network.controller import Controller
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.system import run_command
from mininet_scenarios.network.topology import build_leaf_spine
from mininet_scenarios.network.waiting import wait_until
from tests.controller_app.live import checks

pytestmark = pytest.mark.live


def call_ryu_rest(path, body=None, method=None):
    data = body and json.dumps(body).encode()
    request = urllib.request.Request(f"http://127.0.0.1:8080{path}", data, method=method)
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(request) as response:
        return json.loads(response.read() or "null")


def test_ryu_rest_apps_coexist_and_keep_their_rules(tmp_path):
    log = tmp_path / "ryu.log"
    apps = [
        "ryu.app.ofctl_rest",
        "--observe-links",
        "ryu.app.rest_topology",
        "--log-file",
        str(log),
    ]
    with (
        Controller(framework="ryu", arguments=apps) as controller,
        Fabric(build_leaf_spine(2, 2), openflow=("1.3", "1.4", "1.5")) as fabric,
    ):
        controller.wait_for_convergence(fabric)
        assert {s["openflow"] for s in controller.get("/api/v1/topology")["switches"]} == {"1.4"}
        wait_until(lambda: len(call_ryu_rest("/v1.0/topology/links")) == 8, "Ryu's own discovery")
        kinds = [group["type"] for group in call_ryu_rest("/stats/groupdesc/1")["1"]]
        assert sorted(kinds) == ["FF", "SELECT"]  # the broadcasts' backup, and the pair's group
        bucket = {"weight": 1, "actions": [{"type": "OUTPUT", "port": 1}]}
        call_ryu_rest(
            "/stats/groupentry/add",
            {"dpid": 1, "type": "SELECT", "group_id": 7, "buckets": [bucket]},
        )
        fabric.run_ofctl("add-meter", 1, "meter=7,kbps,band=type=drop,rate=100")
        for table in 0, 3, 9:
            fabric.run_ofctl(
                "add-flow", 1, f"table={table},cookie=7,priority=0,dl_type=0x1234,actions=drop"
            )
        wait_until(lambda: 7 in fabric.get_group_weights(1), "the other app's group")
        controller.stop(signal.SIGKILL)
        controller.start()
        controller.wait_for_convergence(fabric)
        assert fabric.find_unreachable_pairs() == []
        assert 7 in fabric.get_group_weights(1)
        assert "meter=7 " in fabric.run_ofctl("dump-meters", 1)
        assert fabric.run_ofctl("dump-flows", 1).count("cookie=0x7,") == 3
        assert "is up" in log.read_text()
        assert not checks.find_warning(controller, "foreign")
        assert "Traceback" not in controller.read_log()


def test_ofctl_rest_reads_rules_with_legacy_port_in_use():
    with (
        socket.create_server(("127.0.0.1", 6633)),
        Controller(framework="ryu", arguments=["ryu.app.ofctl_rest"]) as controller,
        Fabric(build_leaf_spine(2, 1), openflow=("1.3", "1.4", "1.5")) as fabric,
    ):
        controller.wait_for_convergence(fabric)
        flows = call_ryu_rest("/stats/flow/1")["1"]
        assert len(flows) == fabric.run_ofctl("dump-flows", 1).count("cookie") > 10
        assert len(call_ryu_rest("/stats/groupdesc/1")["1"]) == 1
        assert "Traceback" not in controller.read_log()


def test_openflow_version_unsupported_by_other_app_is_rejected():
    controller = Controller({"openflow": "1.5"}, framework="ryu", arguments=["ryu.app.rest_qos"])
    assert controller.process.wait(60) == 2
    assert "ryu.app.rest_qos cannot run under 1.5" in controller.read_log()
    assert "Traceback" not in controller.read_log()


def test_colocated_learning_switch_raises_warning():
    with (
        Controller(framework="ryu", arguments=["ryu.app.simple_switch_13"]) as controller,
        Fabric(build_leaf_spine(2, 2, 1)) as fabric,
    ):
        fabric.announce_hosts()
        miss = "`table=0,priority=0 actions=CONTROLLER` are shadowed"
        wait_until(lambda: checks.find_warning(controller, miss, "storm"), "its flow to be named")
        fabric.run_ofctl("add-flow", 2, "priority=900,arp,actions=normal")
        above = "s2: foreign flows such as `table=0,priority=900,eth_type=0x806 actions=NORMAL`"
        wait_until(
            lambda: checks.find_warning(controller, above, "shadow ours"), "the flow above ours"
        )


def test_firewall_in_earlier_table_filters_traffic():
    with (
        Controller(
            {"first_table": 1}, framework="ryu", arguments=["ryu.app.rest_firewall"]
        ) as controller,
        Fabric(build_leaf_spine(2, 2)) as fabric,
    ):
        wait_until(lambda: controller.get_up_links() == set(fabric.ports), "every link")
        wait_until(lambda: checks.find_warning(controller, "enable rest_firewall"), "its stop flow")
        call_ryu_rest("/firewall/module/enable/all", method="PUT")
        controller.wait_for_convergence(fabric)
        assert not can_ping(fabric)
        call_ryu_rest("/firewall/rules/all", {"dl_type": "IPv4"})
        wait_until(lambda: can_ping(fabric), "the allowed ping")
        assert checks.is_lossless(fabric)
        deny = {"nw_src": "10.0.0.1", "nw_proto": "ICMP", "actions": "DENY", "priority": 9}
        call_ryu_rest("/firewall/rules/all", deny)
        wait_until(lambda: not can_ping(fabric), "the ping to be denied")
        assert checks.is_lossless(fabric)
        (listed,) = call_ryu_rest("/firewall/rules/0000000000000001")[0]["access_control_list"]
        assert sorted(rule["actions"] for rule in listed["rules"]) == ["ALLOW", "DENY"]
        call_ryu_rest("/firewall/rules/all", {"rule_id": 2}, "DELETE")
        wait_until(lambda: can_ping(fabric), "the ping to be allowed again")
        assert not checks.find_warning(controller, "foreign")
        assert not checks.find_warning(controller, "storm")
        assert "Traceback" not in controller.read_log()
        assert (
            controller.read_log().count("Blocked packet")
            > controller.read_log().count("lldp(")
            == 0
        )


def test_firewall_in_owned_tables_warns_of_shadowing_and_storm():
    with (
        Controller(framework="ryu", arguments=["ryu.app.rest_firewall"]) as controller,
        Fabric(build_leaf_spine(2, 2, 1)) as fabric,
    ):
        stop = "priority=65535 actions=drop` shadow ours"
        wait_until(lambda: checks.find_warning(controller, stop, "first_table: 1"), "the advice")
        call_ryu_rest("/firewall/module/enable/all", method="PUT")
        wait_until(
            lambda: fabric.announce_hosts() or checks.find_warning(controller, "a storm, or"),
            "a storm",
        )


def can_ping(fabric):
    return " 0% packet loss" in fabric.get_host("h1").cmd("ping -c1 -W0.5 10.0.0.2")


def test_qos_rules_match_with_first_table_set():
    mark = {"match": {"nw_dst": "10.0.0.2", "nw_proto": "ICMP"}, "actions": {"mark": 26}}
    with (
        Controller(framework="ryu", arguments=["ryu.app.rest_qos"]) as controller,
        Fabric(build_leaf_spine(2, 2)) as fabric,
    ):
        wait_until(
            lambda: checks.find_warning(controller, "shadowed", "first_table: 1"), "the advice"
        )
        controller.stop()
        controller.write_config({"first_table": 1})
        controller.start()
        controller.wait_for_convergence(fabric)
        call_ryu_rest("/qos/rules/0000000000000001", mark)
        fabric.run_ofctl("add-flow", 2, "cookie=9,priority=9,ip,ip_dscp=26,actions=goto_table:1")

        def has_marked_packets():
            counters = fabric.run_ofctl("dump-flows", 2, "cookie=9/-1")
            return can_ping(fabric) and "n_packets=0," not in counters

        wait_until(has_marked_packets, "marked packets at the far leaf")
        assert checks.is_lossless(fabric)
        wait_until(lambda: not checks.find_warning(controller, "foreign"), "the warning to go")
        assert "Traceback" not in controller.read_log()


def test_configured_table_group_and_meter_ranges_are_respected():
    config = {"first_table": 20, "groups": "50-59", "meters": "70-79", "openflow": "1.3"}
    with Controller(config) as controller, Fabric(build_leaf_spine(2, 2)) as fabric:
        for dpid in fabric.topology.switches:
            fabric.run_ofctl("add-flow", dpid, "priority=0,actions=goto_table:20")
        controller.wait_for_convergence(fabric)
        assert fabric.find_unreachable_pairs() == []
        assert fabric.get_group_weights(1).keys() == {52}
        assert "meter=77 " in fabric.run_ofctl("dump-meters", 1)
        assert fabric.run_ofctl("dump-flows", 1, "table=0").count("cookie") == 1
        assert {s["openflow"] for s in controller.get("/api/v1/topology")["switches"]} == {"1.3"}


@pytest.mark.parametrize("framework", ["ryu", "os-ken"])
def test_switches_connect_over_tls(framework, tmp_path):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    request = ("req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=test")
    run_command("openssl", *request, "-keyout", key, "-out", certificate)
    run_command("ovs-vsctl", "set-ssl", key, certificate, certificate)
    options = [f"--ctl-privkey={key}", f"--ctl-cert={certificate}", f"--ca-certs={certificate}"]
    with (
        # The controller finds no local OVSDB socket, so it depends on the manager connection.
        Controller(
            framework=framework, arguments=options, env={"OVS_RUNDIR": "/dev/null"}
        ) as controller,
        Fabric(build_leaf_spine(2, 2), controller="ssl:127.0.0.1:6653") as fabric,
    ):
        controller.get("/api/v1/status")  # Wait until it listens.
        run_command("ovs-vsctl", "set-manager", "ssl:127.0.0.1:7653")
        controller.wait_for_convergence(fabric)
        wait_until(lambda: not checks.find_warning(controller, "OVSDB"), "the database")
        assert fabric.find_unreachable_pairs() == []


@pytest.mark.parametrize("framework", ["ryu", "os-ken"])
def test_invalid_reload_is_ignored_and_port_conflict_is_reported(
    framework,
):
    with (
        Controller({"p": 4}, framework=framework) as controller,
        Fabric(build_leaf_spine(2, 2)) as fabric,
    ):
        controller.wait_for_convergence(fabric)
        controller.config_file.write_text("p: 8\nobjective: speed\n")
        controller.process.send_signal(signal.SIGHUP)
        wait_until(lambda: "line 2: objective" in checks.get_event_log(controller), "the refusal")
        assert checks.get_installed_weights(fabric, controller.wait_for_confirmed_plan()) == [2, 2]
        controller.config_file.write_text("p: 8\n")
        controller.process.send_signal(signal.SIGHUP)
        wait_until(
            lambda: list(fabric.get_group_weights(1).values()) == [[4, 4]], "the new weights"
        )
        for option, address in ("--api", "127.0.0.1:8654"), ("--listen", "127.0.0.1:6654"):
            second = Controller(framework=framework, arguments=[option, address])
            assert second.process.wait(60) == 1
            assert "is another controller running?" in second.read_log()
            assert "Traceback" not in second.read_log()
        assert controller.stop() == 0
