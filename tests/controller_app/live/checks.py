"""Shared assertions and queries for the controller's live tests."""

import math
import re
import time
from collections import Counter

from mininet_scenarios.network.topology import LinkSpec, TopologySpec
from mininet_scenarios.network.waiting import SLOWNESS, wait_until
from mininet_scenarios.traffic.streams import StreamSpec, Traffic

THREE_HOPS = TopologySpec(
    [LinkSpec(a, b) for a, b in [(1, 11), (11, 12), (12, 2), (1, 21), (21, 22), (22, 2)]], [1, 2]
)
FLOWS = 4096


def start_bidirectional_traffic(fabric, rate=0.5 / SLOWNESS):
    return Traffic(
        fabric, [StreamSpec("h1", "h2", rate, size=200), StreamSpec("h2", "h1", rate, size=200)]
    )


def assert_lossless(traffic):
    for delivery in traffic.stop():
        assert delivery.sent > 100
        assert (delivery.lost, delivery.duplicated) == (0, 0), (
            f"{delivery.stream}: an outage of {delivery.outage} s, and the receiver itself was"
            f" too slow for {traffic.socket_drops} packets"
        )


def wait_for_packets(fabric, packets=300):
    """Wait until the fabric's links have carried this many more packets."""

    def count_packets():
        return sum(counter.packets for counter in fabric.read_counters().values())

    target_count = count_packets() + packets
    wait_until(lambda: count_packets() >= target_count, "traffic to flow")


def is_lossless(fabric):
    """Return whether a burst of flows in each direction, enough to use every bucket, has no
    loss."""
    streams = [
        StreamSpec(a, b, 2 / SLOWNESS, size=100, count=200) for a, b in (("h1", "h2"), ("h2", "h1"))
    ]
    return not any(delivery.lost for delivery in Traffic(fabric, streams).wait())


def get_route(plan, src=1, dst=2):
    return next(r for r in plan["routes"] if (r["src"], r["dst"]) == (src, dst))


def get_planned_weights(plan, src=1, dst=2):
    return [path["weight"] for path in get_route(plan, src, dst)["paths"]]


def get_installed_weights(fabric, plan, src=1, dst=2):
    return fabric.get_group_weights(src)[get_route(plan, src, dst)["group"]]


def get_installed_alpha(fabric, plan, src=1, dst=2):
    """Return each first hop's share of p, whether the group has weights or a bucket per slot."""
    group = get_route(plan, src, dst)["group"]
    ports, weights = fabric.get_group_ports(src)[group], fabric.get_group_weights(src)[group]
    totals = Counter()
    for port, weight in sorted(zip(ports, weights, strict=True)):
        totals[port] += weight
    return [plan["p"] * weight / totals.total() for weight in totals.values()]


def count_label_flows(fabric, dpid):
    """Return the size of the label table, without the flow entry for data probes."""
    flows = fabric.run_ofctl("dump-flows", dpid, "table=4")
    return flows.count("cookie") - flows.count("dl_vlan=4095")


def measure_path_shares(fabric, plan, **options):
    """Send FLOWS flows from h1 to h2, and return the share seen on each path of the plan."""
    # Each packet is a new flow, and a busy Open vSwitch drops some of 6,000 such a second.
    stream = StreamSpec("h1", "h2", 2.5 / SLOWNESS, size=100, count=FLOWS, **options)
    (delivery,) = Traffic(fabric, [stream], trace=True).wait()
    assert delivery.received > 0.95 * FLOWS
    counts = [delivery.paths[frozenset(path["links"])] for path in get_route(plan)["paths"]]
    assert sum(counts) == delivery.received
    return [count / delivery.received for count in counts]


def is_within_tolerance(shares, expected):
    return all(
        abs(share - p) <= 4 * math.sqrt(p * (1 - p) / FLOWS)
        for share, p in zip(shares, expected, strict=True)
    )


def dump_rules(fabric, dpid):
    flows = fabric.run_ofctl("dump-flows", dpid, "--no-stats").splitlines()
    return sorted(flows + fabric.run_ofctl("dump-groups", dpid).splitlines()[1:])


def get_event_log(controller):
    """Return the events' texts, except the health summaries, which repeat the warnings."""
    events = controller.get("/api/v1/events")["events"]
    return "\n".join(event["text"] for event in events if event["kind"] != "health")


def find_warning(controller, *substrings):
    """Return a warning in the status that holds all these words, if there is one."""
    warnings = controller.get("/api/v1/status")["warnings"]
    return next(
        (text for text in warnings if all(substring in text for substring in substrings)), None
    )


def get_metric(controller, name):
    return float(
        re.search(rf"^splitcore_{re.escape(name)} (.*)", controller.get("/metrics"), re.M)[1]
    )


def assert_holds_for(seconds, condition):
    """Assert that `condition` stays true for `seconds`."""
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        assert condition()
        time.sleep(0.25)
