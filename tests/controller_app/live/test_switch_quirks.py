"""Quirks of other switch vendors, emulated on Open vSwitch by an OpenFlow proxy."""

import re
import struct
from collections import Counter, defaultdict

import pytest

from mininet_scenarios.network.controller import Controller
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.system import run_command
from mininet_scenarios.network.topology import build_leaf_spine
from mininet_scenarios.network.waiting import wait_until
from mininet_scenarios.traffic.streams import StreamSpec, Traffic
from tests.controller_app.live import checks, openflow_proxy
from tests.controller_app.live.test_splitting import build_ratio_config

pytestmark = pytest.mark.live

# OpenFlow 1.3 constants: message types, multipart types, and values in their bodies.
ERROR, STATISTICS, BARRIER_REPLY = 1, 19, 21
GROUPS, GROUP_FEATURES, METER_FEATURES, TABLE_FEATURES, PORTS = 7, 8, 11, 12, 13
INSTRUCTIONS, MATCH = 0, 8
WEIGHTS, LIVENESS, CHAINING = 1, 2, 4
PACKETS_A_SECOND = 2
GROUP_MOD_FAILED, WEIGHT_UNSUPPORTED, OUT_OF_BUCKETS = 6, 2, 4
LOCAL = b"\xff\xff\xff\xfe"
UNUSED = 0x7F  # a type of table property that means nothing
SHARES = [9 / 16, 5 / 16, 2 / 16]


def read_uint(data, start, size=2):
    return int.from_bytes(data[start : start + size], "big")


def iter_record_offsets(data, first, length_at=0):
    """Yield where each record begins, from `first` on."""
    while first < len(data):
        yield first
        first += -(-read_uint(data, first + length_at) // 8) * 8


def make_reply_hook(kind, edit):
    """Return a proxy hook that calls `edit` on multipart replies of type `kind`."""

    def edit_reply(message):
        if message[1] != STATISTICS or read_uint(message, 8) != kind:
            return message
        edited = bytearray(message)
        edit(edited)
        return bytes(edited)

    return edit_reply


def make_clear_bit_hook(kind, offset, bit):
    """Return a proxy hook that clears `bit` in the 32-bit word at `offset` in replies of type
    `kind`.
    """

    def clear_bit(reply):
        reply[offset + 3] &= ~bit

    return make_reply_hook(kind, clear_bit)


def strip_table_features(reply):
    """Edit a table features `reply` to report no instructions and no masks."""
    for table in iter_record_offsets(reply, 16):
        for offset in iter_record_offsets(reply[: table + read_uint(reply, table)], table + 64, 2):
            kind, length = read_uint(reply, offset), read_uint(reply, offset + 2)
            if kind == INSTRUCTIONS:
                reply[offset : offset + 12] = struct.pack("!HH4xHH", kind, 4, UNUSED, length - 8)
            field = offset + 4
            while kind == MATCH and field < offset + length:
                reply[field + 2] &= ~1
                field += 8 if read_uint(reply, field) == 0xFFFF else 4


def make_local_port_hook(mac):
    def edit_local_port(reply):
        for offset in range(16, len(reply), 64):
            if reply[offset : offset + 4] == LOCAL:
                reply[offset + 8 : offset + 14] = bytes.fromhex(mac.replace(":", ""))
                reply[offset + 16 : offset + 32] = b"tap:".ljust(16, b"\0")

    return make_reply_hook(PORTS, edit_local_port)


class LongReplyDropper:
    """Drops a reply over 64 KB, and the next barrier reply. Table features are exempt."""

    def __init__(self):
        self.lost = 0
        self._parts = defaultdict(bytes)
        self._drop_next_barrier = False

    def __call__(self, message):
        if message[1:2] == bytes([BARRIER_REPLY]) and self._drop_next_barrier:
            self._drop_next_barrier = False
            return b""
        if message[1] != STATISTICS or read_uint(message, 8) == TABLE_FEATURES:
            return message
        xid = message[4:8]
        self._parts[xid] += message
        if read_uint(message, 10) & 1:
            return b""
        if len(full_reply := self._parts.pop(xid)) <= 0xFFFF:
            return full_reply
        self.lost += 1
        self._drop_next_barrier = True
        return b""


class GroupLimitEmulator:
    """Rejects or ignores bucket weights, and rejects groups with more than `max_buckets`
    buckets."""

    def __init__(self):
        self.weights, self.max_buckets = "refused", 256
        self._error_codes = {}
        self._requested_weights = {}  # by group id

    def edit_request(self, message):
        if message[1] != openflow_proxy.GROUP_MOD:
            return message
        edited, buckets = bytearray(message), list(iter_record_offsets(message, 16))
        code = OUT_OF_BUCKETS if len(buckets) > self.max_buckets else None
        for offset in (offset for offset in buckets if read_uint(message, offset + 2) > 1):
            edited[offset + 2 : offset + 4] = b"\0\1"
            code = WEIGHT_UNSUPPORTED if self.weights == "refused" else code
        if code:
            self._error_codes[message[4:8]] = code
            edited[10] = 99  # no type of group, so the switch answers with an error
        else:
            self._requested_weights[message[12:16]] = [
                message[offset + 2 : offset + 4] for offset in buckets
            ]
        return bytes(edited)

    def edit_reply(self, message):
        if message[1] == ERROR and (code := self._error_codes.pop(message[4:8], None)):
            return message[:8] + struct.pack("!HH", GROUP_MOD_FAILED, code) + message[12:]
        return make_reply_hook(GROUPS, self._restore_weights)(message)

    def _restore_weights(self, reply):
        for group in iter_record_offsets(reply, 16):
            buckets = iter_record_offsets(reply[: group + read_uint(reply, group)], group + 8)
            weights = self._requested_weights[bytes(reply[group + 4 : group + 8])]
            for offset, weight in zip(buckets, weights, strict=False):
                reply[offset + 2 : offset + 4] = weight


def connect_via_proxy(fabric, dpid, *hooks, to_switch=lambda message: message):
    def apply_hooks(message):
        for hook in hooks:
            message = message and hook(message)
        return message

    openflow_proxy.set_controller(
        fabric.get_switch(dpid), openflow_proxy.OpenFlowProxy(to_switch, apply_hooks).target
    )


def create_unconnected_fabric(topology):
    return Fabric(topology, openflow=("1.3",), controller=None)


def get_warnings(controller):
    return controller.get("/api/v1/status")["warnings"]


def test_switches_with_sparse_features_and_dropped_replies_are_audited():
    # Five groups of 256 buckets take more than 64 KB to describe.
    config = build_ratio_config(
        (9, 5, 2), enforce_rates=True, measure=False, weights="slots", slots=256
    )
    with (
        Controller(config) as controller,
        create_unconnected_fabric(build_leaf_spine(6, 3)) as fabric,
    ):
        long_replies = LongReplyDropper()
        for dpid in fabric.topology.switches:
            connect_via_proxy(
                fabric,
                dpid,
                make_clear_bit_hook(GROUP_FEATURES, 20, LIVENESS | CHAINING),
                make_clear_bit_hook(METER_FEATURES, 24, PACKETS_A_SECOND),
                make_local_port_hook(fabric.get_host("h1").MAC()),
                *(
                    [make_reply_hook(TABLE_FEATURES, strip_table_features), long_replies]
                    if dpid == 1
                    else []
                ),
            )
        controller.wait_for_convergence(fabric)
        assert fabric.find_unreachable_pairs() == []
        meters = fabric.run_ofctl("dump-meters", 1)
        assert "pktps" not in meters and "rate=400 " in meters and "rate=5000 " in meters
        (warning,) = (text for text in get_warnings(controller) if "liveness" in text)
        assert "and 6 more lacks bucket liveness" in warning
        assert "tap:" not in str(controller.get("/api/v1/topology")) + checks.get_event_log(
            controller
        )

        # With these flows of another app's, no one reply holds all tables.
        others = [f"table={10 + n % 2},dl_type=0x9000,metadata={n},actions=" for n in range(1200)]
        run_command(
            "ovs-ofctl", "-O", "OpenFlow13", "add-flows", "s1", "-", stdin="\n".join(others)
        )

        def count_buckets():
            return sum(map(len, fabric.get_group_weights(1).values()))

        wait_until(lambda: long_replies.lost and count_buckets() <= 1024, "the groups to shrink")
        group = checks.get_route(controller.wait_for_confirmed_plan())["group"]
        before = checks.dump_rules(fabric, 1)
        fabric.run_ofctl("mod-group", 1, f"group_id={group},type=select,bucket=output:1")
        fabric.run_ofctl("mod-flows", 1, "table=4,actions=drop")
        wait_until(
            lambda: "the audit of switch 1 found" in checks.get_event_log(controller), "an audit"
        )
        wait_until(lambda: checks.dump_rules(fabric, 1) == before, "the repair")
        controller.wait_for_confirmed_plan()


def test_switch_without_weights_uses_repeated_buckets_within_limit():
    def count_buckets_by_port(plan):
        group = checks.get_route(plan)["group"]
        assert set(fabric.get_group_weights(1)[group]) == {1}
        return sorted(Counter(fabric.get_group_ports(1)[group]).values(), reverse=True)

    config = build_ratio_config((9, 5, 2), measure=False)
    with (
        Controller(config) as controller,
        create_unconnected_fabric(build_leaf_spine(2, 3)) as fabric,
    ):
        # Switch 1 reports no weight support in its features. Switch 2 only rejects weighted groups.
        advertising, rejecting = GroupLimitEmulator(), GroupLimitEmulator()
        connect_via_proxy(
            fabric,
            1,
            make_clear_bit_hook(GROUP_FEATURES, 20, WEIGHTS),
            advertising.edit_reply,
            to_switch=advertising.edit_request,
        )
        connect_via_proxy(fabric, 2, rejecting.edit_reply, to_switch=rejecting.edit_request)
        for spine in 101, 102, 103:
            connect_via_proxy(fabric, spine)
        plan = controller.wait_for_convergence(fabric)
        assert checks.get_planned_weights(plan) == count_buckets_by_port(plan) == [9, 5, 2]
        assert checks.is_within_tolerance(
            checks.measure_path_shares(fabric, plan, protocol="tcp"), SHARES
        )
        assert {w for group in fabric.get_group_weights(2).values() for w in group} == {1}
        assert re.findall(r"switch (\w+) refused", checks.get_event_log(controller)) == ["s2"]

        advertising.max_buckets = 8
        fabric.cut_links(fabric.get_port(103, 2))
        wait_until(
            lambda: len(checks.get_planned_weights(controller.wait_for_confirmed_plan())) == 2,
            "the repair",
        )
        assert checks.is_lossless(fabric)
        fabric.restore_links(fabric.get_port(103, 2))
        wait_until(
            lambda: checks.find_warning(controller, "s1", "is for p = 8", "and not"), "its cost"
        )
        plan = controller.wait_for_confirmed_plan()
        assert checks.get_planned_weights(plan) in ([10, 4, 2], [8, 6, 2])
        assert [2 * n for n in count_buckets_by_port(plan)] == checks.get_planned_weights(plan)


def test_ignored_weights_are_detected_and_repeated_buckets_fix_split():
    config = build_ratio_config((9, 5, 2), measure=False)
    with (
        Controller(config) as controller,
        create_unconnected_fabric(build_leaf_spine(2, 3)) as fabric,
    ):
        groups = GroupLimitEmulator()
        groups.weights = "ignored"
        connect_via_proxy(fabric, 1, groups.edit_reply, to_switch=groups.edit_request)
        for dpid in 2, 101, 102, 103:
            connect_via_proxy(fabric, dpid)
        controller.wait_for_convergence(fabric)
        traffic = Traffic(fabric, [StreamSpec("h1", "h2", 1, size=200, protocol="tcp")])
        wait_until(
            lambda: "s1 ignores bucket weights" in checks.get_event_log(controller), "trials", 90
        )
        traffic.stop()
        plan = controller.wait_for_confirmed_plan()
        assert checks.is_within_tolerance(
            checks.measure_path_shares(fabric, plan, protocol="tcp"), SHARES
        )
