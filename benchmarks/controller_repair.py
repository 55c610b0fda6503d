"""How long a failure loses packets until the controller repairs it, on Open vSwitch. Needs root.

Every pair of a 3-leaf, 3-spine fabric sends a packet each 2 ms, over 4,096 flows. An outage runs
from the first lost packet to the last, and is that of the worst pair. The baseline is a first-hop
cut with no controller running: the switch's own failover. Backups are off, so that the
controller's repairs show; `controller_backups.py` measures those.
"""

import argparse
import statistics
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import permutations

from mininet_scenarios.network import sandbox
from mininet_scenarios.network.controller import Controller
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.topology import build_leaf_spine
from mininet_scenarios.network.waiting import wait_until
from mininet_scenarios.traffic.streams import StreamResult, StreamSpec, Traffic
from splitcore.text.table import format_table

LEAVES = (1, 2, 3)
SPINE = 101
BASELINE = "first-hop link, no controller (baseline)"


def wait_for_packets(fabric: Fabric, packets: int) -> None:
    def count_packets() -> int:
        return sum(fabric.read_tx_bytes().values()) // 100

    goal = count_packets() + packets
    wait_until(lambda: count_packets() >= goal, "traffic to flow")


def run_traffic_during(fabric: Fabric, failure: Callable[[], object]) -> list[StreamResult]:
    streams = [StreamSpec(f"h{a}", f"h{b}", 0.4, size=100) for a, b in permutations(LEAVES, 2)]
    traffic = Traffic(fabric, streams)
    wait_for_packets(fabric, 3000)
    failure()
    wait_for_packets(fabric, 6000)
    return traffic.stop()


def get_worst_outage(deliveries: list[StreamResult], src: str = "", dst: str = "") -> float:
    chosen = [d for d in deliveries if src in d.stream.src and dst in d.stream.dst]
    if not all(d.arrived_at[-200:].all() for d in chosen):
        sys.exit("a pair was still losing packets when its traffic ended")
    return max(d.outage for d in chosen)


def run_round(framework: str) -> Iterator[tuple[str, float]]:
    with Fabric(build_leaf_spine(len(LEAVES), 3)) as fabric:
        link = fabric.get_port(1, SPINE)
        spine = [fabric.get_port(SPINE, leaf) for leaf in LEAVES]

        def measure_failure(
            *ports: object, silently: bool = False, stop: bool = False
        ) -> list[StreamResult]:
            # Start a new controller each time, so that flap damping has no history.
            with Controller({"backups": False}, framework=framework) as controller:
                controller.wait_for_convergence(fabric)

                def inject_failure() -> None:
                    if stop:
                        controller.stop()
                    fabric.cut_links(*ports, keep_carrier=silently)
                    if silently:
                        wait_until(lambda: link.id not in controller.get_up_links(), "the repair")

                deliveries = run_traffic_during(fabric, inject_failure)
            fabric.restore_links(*ports)
            return deliveries

        yield BASELINE, get_worst_outage(measure_failure(link, stop=True), src="h1")
        deliveries = measure_failure(link)
        yield "first-hop link", get_worst_outage(deliveries, src="h1")
        yield "remote link", get_worst_outage(deliveries, dst="h1")
        yield "whole spine", get_worst_outage(measure_failure(*spine))
        yield "silent cut", get_worst_outage(measure_failure(link, silently=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--framework", choices=("ryu", "os-ken"), default="ryu")
    parser.add_argument("--repeat", type=int, default=5)
    args = parser.parse_args()
    if not sandbox.is_inside_sandbox():
        with sandbox.start([sys.executable, *sys.argv]) as inner:
            sys.exit(inner.wait())
    outages = defaultdict(list)
    for _ in range(args.repeat):
        for failure, seconds in run_round(args.framework):
            outages[failure].append(seconds * 1000)
    baseline_ms = max(statistics.median(outages[BASELINE]), 2)  # one packet's interval
    rows = [
        (
            name,
            f"{statistics.median(ms):.0f}",
            f"{max(ms):.0f}",
            f"{statistics.median(ms) / baseline_ms:.1f}",
        )
        for name, ms in outages.items()
    ]
    print(format_table(("failure", "median ms", "worst ms", "× baseline"), rows))


if __name__ == "__main__":
    main()
