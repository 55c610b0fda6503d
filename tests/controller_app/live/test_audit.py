"""The audit detects and repairs differences between the desired and installed rules."""

import re
import signal
from pathlib import Path

import pytest

from mininet_scenarios.network.controller import Controller
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.system import run_command
from mininet_scenarios.network.topology import LinkSpec, TopologySpec, build_leaf_spine
from mininet_scenarios.network.waiting import wait_until
from tests.controller_app.live import checks

pytestmark = pytest.mark.live
CONFIG = {"enforce_rates": True, "demands": [{"src": 1, "dst": 2, "rate": 50}], "measure": False}


def dump_installed_state(fabric):
    def dump_meters(dpid):
        return sorted(re.findall(r"meter=.*\n.*", fabric.run_ofctl("dump-meters", dpid)))

    return {
        dpid: (checks.dump_rules(fabric, dpid), dump_meters(dpid))
        for dpid in fabric.topology.switches
    }


parametrize_frameworks = pytest.mark.parametrize(
    ("framework", "openflow"), [("ryu", "1.3"), ("os-ken", "1.5")]
)


@parametrize_frameworks
def test_modified_rules_are_repaired_and_restart_resends_none(framework, openflow):
    with (
        Controller(CONFIG, framework=framework) as controller,
        Fabric(build_leaf_spine(2, 2), openflow=(openflow,)) as fabric,
    ):
        group = f"group_id={checks.get_route(controller.wait_for_convergence(fabric))['group']}"
        before = dump_installed_state(fabric)
        assert not checks.find_warning(controller, "lacks")
        if openflow == "1.5":
            fabric.run_ofctl("remove-buckets", 1, f"{group},command_bucket_id=all")
            fabric.run_ofctl("mod-meter", 2, re.sub(r"rate=\d+", "rate=1", before[2][1][0]))
        else:
            fabric.run_ofctl("mod-group", 1, f"{group},type=select")
            fabric.run_ofctl("del-meters", 2)
        fabric.run_ofctl("mod-flows", 101, "table=4,actions=drop")
        wait_until(lambda: dump_installed_state(fabric) == before, "the repairs", 10)
        controller.wait_for_confirmed_plan()
        assert checks.is_lossless(fabric)
        assert "the audit of switch s1 found 1 group(s) changed" in checks.get_event_log(controller)
        assert "the audit of switch s101 found" in checks.get_event_log(controller)
        assert "the audit of switch s2 found" in checks.get_event_log(controller)
        assert "the audit of switch s102" not in checks.get_event_log(controller)
        assert checks.get_metric(controller, "drifted_rules_total") >= 3

        controller.stop(signal.SIGKILL)
        controller.start()
        controller.wait_for_convergence(fabric)
        for kind in "flow", "group", "meter":
            assert checks.get_metric(controller, f'rule_changes_total{{kind="{kind}"}}') == 0
        assert "Traceback" not in controller.read_log()


@parametrize_frameworks
def test_foreign_meter_in_owned_range_is_overwritten(framework, openflow):
    with (
        Controller(CONFIG, framework=framework) as controller,
        Fabric(build_leaf_spine(2, 1), openflow=(openflow,)) as fabric,
    ):
        controller.wait_for_convergence(fabric)
        before = dump_installed_state(fabric)
        # The switch is audited every 2 s, so the next add mostly meets this meter first.
        meter = re.search(r"meter=\d+(?= kbps)", fabric.run_ofctl("dump-meters", 1))[0]
        controller.send_request("DELETE", "/api/v1/demands/1/2")
        wait_until(lambda: "kbps" not in fabric.run_ofctl("dump-meters", 1), "the meter to go")
        fabric.run_ofctl("add-meter", 1, f"{meter},kbps,band=type=drop,rate=1")
        controller.send_request("PUT", "/api/v1/demands/1/2", {"rate": 50})
        wait_until(lambda: dump_installed_state(fabric) == before, "the meter to be rewritten", 10)
        assert checks.get_event_log(controller).count("METER_EXISTS") <= 1
        assert "Traceback" not in controller.read_log()


def test_no_forward_port_raises_warning():
    with Controller() as controller, Fabric(build_leaf_spine(2, 2)) as fabric:
        controller.wait_for_convergence(fabric)
        fabric.run_ofctl("mod-port", 2, 3, "no-forward")
        wait_until(
            lambda: checks.find_warning(controller, "port s2:3 is set to no-forward"),
            "a warning",
            5,
        )
        assert "Traceback" not in controller.read_log()


def run_documented_setup(switch, dpid):
    """Run the commands of the docs, with this switch's values for those of their first line."""
    page = (Path(__file__).parents[3] / "docs/guides/switches.md").read_text()
    _, *commands = re.search(r"```text\n(.*?)```", page, re.S)[1].splitlines()
    ports = " ".join(name for name in switch.intfNames() if name != "lo")
    values = f"BRIDGE={switch} ID={dpid:016x} CONTROLLER=127.0.0.1 PORTS='{ports}'"
    run_command("sh", "-ec", "\n".join([values, *commands]))


def test_in_band_storm_warns_and_documented_setup_stops_it():
    ring = TopologySpec([LinkSpec(n, n % 3 + 1, 1) for n in range(1, 4)], [1, 2])
    # An ARP request from the controller's address, which in-band mode's hidden flows flood.
    request = "ffffffffffff020000000001 0806 0001080006040001 0200000000017f000001"
    request = (request.replace(" ", "") + bytes(6).hex() + "0a000009").ljust(120, "0")
    with Controller() as controller, Fabric(ring) as fabric:
        for dpid in ring.switches:
            run_command(
                "ovs-vsctl", "remove", "Bridge", f"s{dpid}", "other_config", "disable-in-band"
            )
        controller.wait_for_convergence(fabric)
        fabric.run_ofctl("packet-out", 1, f"in_port=3 packet={request} actions=table")
        wait_until(
            lambda: checks.find_warning(controller, "a storm", "disable-in-band"), "the warning"
        )
        for dpid in ring.switches:
            run_documented_setup(fabric.get_switch(dpid), dpid)
        wait_until(lambda: not checks.find_warning(controller, "storm"), "the storm to end")
        controller.wait_for_convergence(fabric)
        assert fabric.find_unreachable_pairs() == []
