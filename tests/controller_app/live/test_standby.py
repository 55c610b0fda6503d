"""Two controllers on the same switches, with a real etcd and without."""

import re
import signal
import ssl
import subprocess
from pathlib import Path

import pytest
import yaml

from mininet_scenarios.network import sandbox
from mininet_scenarios.network.controller import ApiResponseError, Controller
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.system import run_command
from mininet_scenarios.network.topology import LinkSpec, TopologySpec, build_leaf_spine
from mininet_scenarios.network.waiting import wait_until
from tests.controller_app.live import checks
from tests.controller_app.live.etcd import EtcdCluster

pytestmark = pytest.mark.live
ROOT = Path(__file__).parents[3]
UNEQUAL = TopologySpec(
    [LinkSpec(leaf, spine, c) for leaf in (1, 2) for spine, c in ((101, 9), (102, 5), (103, 2))],
    [1, 2],
)
STATE = """{"format": 1, "settings": {}, "demands": [{"src": 2, "dst": 1, "rate": 3}],
"withdrawn_demands": [], "capacities": [], "drained_switches": [], "drained_links": []}"""


def get_status(controller):
    return controller.get("/api/v1/status")


def get_role(controller):
    return controller.get("/healthz")["role"]


def get_warnings(controller):
    return "\n".join(get_status(controller)["warnings"])


def wait_for_leader_and_standby(pair):
    def sort_by_role():
        ordered = sorted(pair, key=get_role)
        return ordered if list(map(get_role, ordered)) == ["leader", "standby"] else None

    return wait_until(sort_by_role, "one leader and one standby")


def get_declared_demands(controller):
    demands = controller.get("/api/v1/settings")["changes"]["demands"]
    return {(demand["src"], demand["dst"]): demand["rate"] for demand in demands}


def get_write_error(controller):
    with pytest.raises(ApiResponseError) as refused:
        controller.send_request("PUT", "/api/v1/demands/1/2", {"rate": 1})
    assert refused.value.status == 503
    return refused.value.body


def take_master_role(fabric, dpid, generation):
    """Connect to a switch as another client, request the master role once, and disconnect."""
    request = "0418001800000001" + "0000000200000000" + f"{generation:016x}"
    monitor = subprocess.Popen(
        ["ovs-ofctl", "-O", "OpenFlow13", "monitor", fabric.get_switch(dpid).name]
    )
    control = sandbox.get_directory() / f"ovs/ovs-ofctl.{monitor.pid}.ctl"
    wait_until(control.exists, "ovs-ofctl to listen")
    for arguments in ("ofctl/send", request), ("ofctl/barrier",), ("exit",):
        run_command("ovs-appctl", "-t", control, *arguments)


def dump_all_rules(fabric):
    return {dpid: checks.dump_rules(fabric, dpid) for dpid in fabric.topology.switches}


def test_standby_takes_over_from_killed_suspended_and_stopped_leader(tmp_path):
    state_file = tmp_path / "state.json"
    state_file.write_text(STATE)
    page = (ROOT / "docs/guides/standby.md").read_text()
    (documented_config,) = re.findall(r"```yaml\n(.*?)```", page, re.S)[:1]
    config = yaml.safe_load(documented_config)
    with EtcdCluster(3) as etcd, Fabric(UNEQUAL, controller=None) as fabric:
        assert config["cluster"]["etcd"] == etcd.endpoints
        pair = [
            Controller(config, framework="ryu"),
            Controller(
                config, framework="os-ken", number=1, arguments=["--state", str(state_file)]
            ),
        ]
        fabric.set_controllers(*(controller.target for controller in pair))
        first, second = wait_for_leader_and_standby(pair)
        first.wait_for_convergence(fabric)
        wait_until(
            lambda: get_declared_demands(first) == {(2, 1): 3}, "the state file to be imported"
        )
        first.send_request("PUT", "/api/v1/demands/1/2", {"rate": 8})
        first.send_request("PUT", "/api/v1/demands/2/1", {"rate": 4})
        plan = first.wait_for_confirmed_plan()
        assert checks.get_installed_weights(fabric, plan) == [9, 5, 2]
        assert first.api in get_write_error(second) and first.api in get_status(second)["leader"]
        assert checks.get_metric(second, 'role{role="standby"}') == 1
        routes = lambda: second.get("/api/v1/plan?src=1")["routes"]  # noqa: E731
        wait_until(lambda: [k["weight"] for r in routes() for k in r["paths"]] == [9, 5, 2])

        traffic = checks.start_bidirectional_traffic(fabric, 0.5)
        first.stop(signal.SIGKILL)
        wait_until(lambda: get_role(second) == "leader", "the standby to lead")
        assert checks.get_installed_weights(fabric, second.wait_for_confirmed_plan()) == [9, 5, 2]
        assert get_declared_demands(second) == {(1, 2): 8, (2, 1): 4}
        first.start()
        assert wait_for_leader_and_standby(pair) == [second, first]
        wait_until(lambda: first.get_up_links() == second.get_up_links(), "the first to be back")

        second.process.send_signal(signal.SIGSTOP)
        wait_until(lambda: get_role(first) == "leader", "the standby to lead")
        first.wait_for_confirmed_plan()
        first.send_request("PUT", "/api/v1/drains/switches/103")
        assert len(checks.get_installed_weights(fabric, first.wait_for_confirmed_plan())) == 2
        # With etcd down, only the switches can fence the old leader, which has a cut to repair and
        # has not seen the drain.
        etcd.kill(0, 1, 2)
        wait_until(lambda: "etcd cannot be used" in get_warnings(first), "the outage to be named")
        assert "etcd" in get_write_error(first)
        checks.assert_lossless(traffic)
        fabric.cut_links(fabric.get_port(102, 2))
        wait_until(
            lambda: checks.get_installed_weights(fabric, plan) == [16], "a repair without etcd"
        )
        wait_until(
            lambda: all(checks.count_label_flows(fabric, dpid) == 1 for dpid in (1, 2, 102, 103)),
            "the unused labels to go",
        )
        before = dump_all_rules(fabric)
        second.process.send_signal(signal.SIGCONT)
        wait_until(lambda: get_role(second) == "standby", "the switches to depose the old leader")
        checks.assert_holds_for(
            1, lambda: dump_all_rules(fabric) == before and get_role(first) == "leader"
        )

        etcd.start(0, 1, 2)
        wait_until(lambda: first.api in (get_status(second)["leader"] or ""), "etcd to be back")
        wait_until(
            lambda: "etcd" not in get_warnings(first) + get_warnings(second), "the warnings to go"
        )
        terms = checks.get_event_log(first).count("leads")
        etcd.kill(etcd.get_raft_leader())
        checks.assert_holds_for(
            3.5, lambda: "etcd" not in get_warnings(first) + get_warnings(second)
        )
        first.send_request("DELETE", "/api/v1/drains/switches/103")
        assert (get_role(first), checks.get_event_log(first).count("leads")) == ("leader", terms)

        first.stop()
        wait_until(lambda: get_role(second) == "leader", "the handover")
        assert len(checks.get_installed_weights(fabric, second.wait_for_confirmed_plan())) == 2
        assert get_declared_demands(second) == {(1, 2): 8, (2, 1): 4}
        assert "Traceback" not in first.read_log() + second.read_log()


def create_certificate(directory, name, *options):
    files = directory / f"{name}.pem", directory / f"{name}.key"
    key = "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes"
    run_command("openssl", "req", "-x509", *key, "-out", files[0], "-keyout", files[1], *options)
    return files


def test_etcd_tls_password_and_generation_behind_switches():
    directory, password = sandbox.get_directory(), "correct horse battery"
    key_usage = "-addext", "keyUsage=critical,keyCertSign"  # required by ssl.VERIFY_X509_STRICT
    ca, ca_key = create_certificate(directory, "ca", "-subj", "/CN=ca", *key_usage)
    # etcd's gateway refuses a certificate that has a common name once there are users.
    signed = "-CA", ca, "-CAkey", ca_key, "-addext", "subjectAltName=IP:127.0.0.1"
    signed += "-addext", "basicConstraints=critical,CA:FALSE"  # `req -x509` defaults to CA:TRUE
    cert, key = create_certificate(directory, "member", "-subj", "/O=lab", *signed)
    options = [f"--cert-file={cert}", f"--key-file={key}", f"--trusted-ca-file={ca}"]
    options += ["--client-cert-auth", "--bcrypt-cost=10"]
    context = ssl.create_default_context(cafile=ca)
    context.load_cert_chain(cert, key)
    with EtcdCluster(1, "https", options) as etcd, Fabric(build_leaf_spine(2, 1)) as fabric:
        for path, body in (
            ("user/add", {"name": "root", "password": password}),
            ("role/add", {"name": "root"}),
            ("user/grant", {"user": "root", "role": "root"}),
            ("enable", {}),
        ):
            etcd.post(0, f"auth/{path}", body, context=context)
        for dpid in 1, 2:  # as a controller before would have
            take_master_role(fabric, dpid, generation=10**6)
        files = {"ca_file": str(ca), "cert_file": str(cert), "key_file": str(key)}
        cluster = {"etcd": ["https://127.0.0.1:9", *etcd.endpoints], "user": "root", **files}
        secret = "SPLITCTL_ETCD_PASSWORD"
        wrong = Controller({"cluster": cluster}, env={secret: password[::-1]}, number=1)
        right = Controller({"cluster": cluster}, env={secret: password}, arguments=["--verbose"])
        wait_until(lambda: "invalid user ID or password" in get_warnings(wrong), "the refusal")
        wrong.stop()
        right.wait_for_convergence(fabric)
        assert f"leads, in generation {10**6 + 1}" in checks.get_event_log(right)
        etcd.kill(0)
        etcd.start(0)  # A restart invalidates its tokens.
        right.send_request("PUT", "/api/v1/demands/1/2", {"rate": 1})
        assert fabric.find_unreachable_pairs() == []
        logs = right.read_log() + wrong.read_log()
        assert password not in logs and password[::-1] not in logs and "Traceback" not in logs


def test_without_etcd_second_instance_stands_by_and_takes_over():
    config = {"demands": [{"src": 1, "dst": 2, "rate": 8}]}
    pair = [Controller(config, framework="ryu"), Controller(config, framework="os-ken", number=1)]
    with Fabric(UNEQUAL, controller=None) as fabric:
        assert list(map(get_role, pair)) == ["single", "single"]
        fabric.set_controllers(*(controller.target for controller in pair))
        first, second = wait_for_leader_and_standby(pair)
        plan = first.wait_for_convergence(fabric)
        assert checks.get_installed_weights(fabric, plan) == [9, 5, 2]
        assert second.api in get_warnings(first) and first.api in get_warnings(second)
        assert first.api in get_write_error(second)
        traffic = checks.start_bidirectional_traffic(fabric, 0.5)
        first.stop(signal.SIGKILL)
        wait_until(lambda: get_role(second) == "single", "the survivor to take over")
        assert checks.get_installed_weights(fabric, second.wait_for_confirmed_plan()) == [9, 5, 2]
        assert "second instance" not in get_warnings(second)
        checks.assert_lossless(traffic)
        fabric.cut_links(fabric.get_port(101, 2))
        wait_until(lambda: len(checks.get_installed_weights(fabric, plan)) == 2, "the repair")
        assert "Traceback" not in first.read_log() + second.read_log()


def test_cut_is_repaired_while_restart_waits_for_switch():
    with Controller() as controller, Fabric(build_leaf_spine(3, 2)) as fabric:
        plan = controller.wait_for_convergence(fabric)
        controller.stop()
        run_command("ovs-vsctl", "set-controller", fabric.get_switch(3), "tcp:127.0.0.1:9")
        controller.start()
        wait_until(lambda: len(controller.get_up_links()) == 8, "the other switches' links")
        fabric.cut_links(fabric.get_port(101, 2))
        wait_until(lambda: checks.get_installed_weights(fabric, plan) == [16], "the repair")
        assert checks.is_lossless(fabric)
        assert checks.get_installed_weights(fabric, plan, 1, 3) == [8, 8]
        assert "restarting" in get_warnings(controller)
