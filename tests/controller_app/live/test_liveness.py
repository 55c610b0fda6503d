"""Switch and link state expires when replies, probes or counters are lost or wrong."""

import struct

import pytest

from mininet_scenarios.network.controller import Controller
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.system import run_command
from mininet_scenarios.network.topology import LinkSpec, TopologySpec, build_leaf_spine
from mininet_scenarios.network.waiting import wait_until
from mininet_scenarios.traffic.streams import StreamSpec, Traffic
from tests.controller_app.live import checks, openflow_proxy
from tests.controller_app.live.raw_hosts import RawHost, assert_delivered, build_frame, learn_hosts

pytestmark = pytest.mark.live
LINE = TopologySpec([LinkSpec(1, 2)], [1, 2])
PORT_STATUS, MULTIPART_REPLY, BARRIER_REPLY = 12, 19, 21
FLOW_STATS, GROUP_DESC = 1, 7
LINK_DOWN = 1


def is_reply(message, multipart_type):
    return message[1] == MULTIPART_REPLY and message[8:10] == multipart_type.to_bytes(2, "big")


def create_proxied_fabric(topology, to_controller):
    """Return an OpenFlow 1.3 fabric in which switch 1's messages pass through the hook
    `to_controller`.
    """
    fabric = Fabric(topology, openflow=("1.3",), controller=None)
    for dpid in topology.switches:
        target = (
            openflow_proxy.OpenFlowProxy(to_controller=to_controller).target
            if dpid == 1
            else "tcp:127.0.0.1:6653"
        )
        openflow_proxy.set_controller(fabric.get_switch(dpid), target)
    return fabric


def assert_audited(fabric, seconds=10):
    """Corrupt a rule on switch 1, and wait until the audit repairs it."""
    before = checks.dump_rules(fabric, 1)
    fabric.run_ofctl("mod-flows", 1, "table=4,actions=drop")
    wait_until(lambda: checks.dump_rules(fabric, 1) == before, "the audit's repair", seconds)


def get_link_states(controller):
    links = controller.get("/api/v1/topology")["links"]
    return {(link["src"], link["dst"]): link["state"] for link in links}


def test_audit_continues_after_lost_reply_and_barrier():
    drop_queue = []

    def drop_replies(message):
        if drop_queue and drop_queue[0](message):
            del drop_queue[0]
            return b""
        return message

    with Controller() as controller, create_proxied_fabric(LINE, drop_replies) as fabric:
        controller.wait_for_convergence(fabric)
        drop_queue += [lambda m: is_reply(m, GROUP_DESC), lambda m: m[1] == BARRIER_REPLY]
        wait_until(lambda: not drop_queue, "an audit")
        assert_audited(fabric)
        controller.wait_for_confirmed_plan()


def test_lost_stats_reply_is_not_treated_as_missing_rules():
    drop_queue = []

    def drop_group_reply(message):
        return drop_queue.pop() if drop_queue and is_reply(message, GROUP_DESC) else message

    with (
        Controller() as controller,
        create_proxied_fabric(build_leaf_spine(2, 2), drop_group_reply) as fabric,
    ):
        controller.wait_for_convergence(fabric)
        drop_queue.append(b"")
        wait_until(lambda: not drop_queue, "an audit")
        assert_audited(fabric)
        assert "missing" not in checks.get_event_log(controller)


def test_lost_barrier_replies_clear_confirmed_and_force_reconnect():
    dropping = []

    def drop_barrier_replies(message):
        if message[1] == 0:  # the hello of a new connection
            dropping.clear()
        return b"" if dropping and message[1] == BARRIER_REPLY else message

    with Controller() as controller, create_proxied_fabric(LINE, drop_barrier_replies) as fabric:
        controller.wait_for_convergence(fabric)
        dropping.append(True)
        wait_until(
            lambda: checks.find_warning(controller, "switch s1 is unconfirmed"), "the lapse", 12
        )
        status = controller.get("/api/v1/status")
        assert (status["confirmed"], status["unconfirmed"]) == (False, [1])
        assert_audited(fabric, 25)
        assert "switch s1 is made to reconnect" in checks.get_event_log(controller)
        controller.wait_for_confirmed_plan()


def test_unparseable_foreign_flow_does_not_stop_audit():
    with Controller() as controller, Fabric(LINE) as fabric:
        controller.wait_for_convergence(fabric)
        fabric.run_ofctl("add-flow", 1, "table=20,tun_erspan_idx=5,actions=drop")
        assert_audited(fabric)
        controller.wait_for_confirmed_plan()
        assert "Traceback" not in controller.read_log()


def test_unsupported_byte_counters_keep_demand_and_hosts():
    def mask_byte_counters(message):
        if not is_reply(message, FLOW_STATS):
            return message
        edited, start = bytearray(message), 16
        while start < len(edited):
            edited[start + 40 : start + 48] = b"\xff" * 8
            start += struct.unpack_from("!H", edited, start)[0]
        return bytes(edited)

    def has_measured_demand():
        demands = controller.get("/api/v1/demands")["demands"]
        return any(d["src"] == 1 and (d["measured"] or 0) > 1 for d in demands)

    with Controller() as controller, create_proxied_fabric(LINE, mask_byte_counters) as fabric:
        controller.wait_for_convergence(fabric)
        traffic = Traffic(fabric, [StreamSpec("h1", "h2", 2)])
        wait_until(has_measured_demand, "the demand", 10)
        wait_until(lambda: checks.find_warning(controller, "s1 counts no bytes on its flows"))
        traffic.stop()


def test_wrong_port_status_is_corrected_by_port_poll():
    def force_link_down(message):
        if message[1] != PORT_STATUS:
            return message
        return message[:52] + struct.pack("!I", LINK_DOWN) + message[56:]

    with Controller() as controller, create_proxied_fabric(LINE, force_link_down) as fabric:
        controller.wait_for_convergence(fabric)
        fabric.cut_links(fabric.get_port(2, 1))
        wait_until(lambda: not controller.get_up_links(), "the cut")
        fabric.restore_links(fabric.get_port(2, 1))
        wait_until(lambda: controller.get_up_links() == set(fabric.ports), "the mended link", 10)


def test_initially_one_way_link_warns_and_carries_no_broadcast():
    with Fabric(build_leaf_spine(2, 2, hosts_per_leaf=0)) as fabric:
        blocked_interface = fabric.get_port(1, 101).interface
        run_command(
            "tc",
            "qdisc",
            "replace",
            "dev",
            blocked_interface,
            "root",
            "handle",
            "11:",
            "pfifo",
            "limit",
            "0",
        )
        sender, receiver = RawHost(fabric, 1, 9), RawHost(fabric, 2, 9)
        with Controller() as controller:
            # Until its first connection, Open vSwitch backs off for up to 8 s between attempts.
            wait_until(controller.get_up_links, "the switches to connect", 60)
            wait_until(
                lambda: checks.find_warning(controller, "s1:1 - s101:1 is one-way"),
                "the one-way link warning",
                20,
            )
            learn_hosts(controller, sender, receiver)
            assert (get_link_states(controller)[1, 101], get_link_states(controller)[101, 1]) == (
                "down",
                "one-way",
            )
            assert_delivered(sender, [build_frame(sender.mac)], [receiver], [sender])
            assert checks.get_metric(
                controller, 'link_state{dst="1",link="101:1",src="101",state="one-way"}'
            )


def enable_bfd(*ports):
    for port in ports:
        options = "bfd:enable=true", "bfd:min_tx=10", "bfd:min_rx=10", "bfd:mult=30"
        run_command("ovs-vsctl", "set", "Interface", port.interface, *options)


def test_one_sided_bfd_warns_and_two_sided_bfd_detects_cut():
    with Controller() as controller, Fabric(LINE) as fabric:
        controller.wait_for_convergence(fabric)
        enable_bfd(fabric.get_port(1, 2))
        wait_until(
            lambda: checks.find_warning(controller, "s1:1 is not live", "BFD"), "its name", 10
        )
        enable_bfd(fabric.get_port(2, 1))
        wait_until(lambda: controller.get_up_links() == set(fabric.ports), "the link", 10)
        checks.assert_holds_for(9, lambda: not checks.find_warning(controller, "storm"))
        before = checks.get_event_log(controller).count("is down: its port is not live")
        fabric.cut_links(fabric.get_port(1, 2), keep_carrier=True)
        wait_until(lambda: not controller.get_up_links(), "the cut")
        assert checks.get_event_log(controller).count("is down: its port is not live") > before


def test_smaller_topology_converges_after_old_switches_disconnect():
    with Controller() as controller:
        with Fabric(build_leaf_spine(3, 2)) as old:
            controller.wait_for_convergence(old)
            # Switches that disconnect send no port status.
            old.set_controllers("tcp:127.0.0.1:9")
            wait_until(
                lambda: checks.get_event_log(controller).count("disconnected") == 5, "the loss"
            )
        with Fabric(LINE) as fabric:
            controller.wait_for_convergence(fabric, 10)
            assert get_link_states(controller) == {(1, 2): "up", (2, 1): "up"}
            assert fabric.find_unreachable_pairs() == []
