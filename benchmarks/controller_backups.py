"""How long a failure loses packets once the controller has been killed. Needs root.

Leaves 1 and 2 of a 3-leaf, 3-spine fabric of Open vSwitch send to each other, a packet each 2 ms
over 4,096 flows. The cuts are on a path from 1 to 2. An outage runs from the first lost packet to
the last. The baseline is the first hop at p = 16, where a bucket gives way with no backup's help.
"""

import argparse
import signal
import statistics
import sys
import time
from collections.abc import Iterator

from mininet_scenarios.network import sandbox
from mininet_scenarios.network.controller import Controller
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.topology import build_leaf_spine
from mininet_scenarios.network.waiting import SLOWNESS, wait_until
from mininet_scenarios.traffic.streams import StreamSpec, Traffic
from splitcore.text.table import format_table

LEAVES = (1, 2, 3)
BASELINE = "first hop, p = 16"
RATE = 0.4 / min(SLOWNESS, 2.5)  # Mb/s of 100-byte packets; 5 ms apart on an emulated machine
PHASE_SECONDS = 0.6  # duration of each cut, and of the recovery after it


def measure_outages(
    fabric: Fabric, p: int, args: argparse.Namespace
) -> Iterator[tuple[str, list[float]]]:
    """Yield each kind of cut with the outage, in milliseconds, of each repetition."""
    fabric.clear_switches()
    with Controller({"p": p, "measure": False}) as controller:
        routes = controller.wait_for_convergence(fabric, 60 * SLOWNESS)["routes"]
        controller.stop(signal.SIGKILL)
    spine = next(r for r in routes if (r["src"], r["dst"]) == (1, 2))["paths"][0]["nodes"][1]
    cuts = {
        "first hop": [fabric.get_port(1, spine)],
        "beyond it": [fabric.get_port(spine, 2)],
        "whole spine": [fabric.get_port(spine, leaf) for leaf in LEAVES],
    }
    streams = [StreamSpec("h1", "h2", RATE, size=100), StreamSpec("h2", "h1", RATE, size=100)]
    traffic = Traffic(fabric, streams)
    before = sum(fabric.read_tx_bytes().values())
    wait_until(lambda: sum(fabric.read_tx_bytes().values()) > before + 50_000, "traffic to flow")
    periods: dict[str, list[tuple[float, float]]] = {name: [] for name in cuts}
    for name, ports in list(cuts.items()) * args.repeat:
        start_time = time.time()
        fabric.cut_links(*ports, keep_carrier=bool(args.bfd))
        time.sleep(PHASE_SECONDS)
        periods[name].append((start_time, time.time()))
        fabric.restore_links(*ports)
        if args.bfd:
            wait_until(lambda: fabric.is_bfd_up(args.bfd), "BFD to come up again")
        time.sleep(PHASE_SECONDS)
    forward, reverse = traffic.stop()
    if forward.duplicated or reverse.duplicated:
        sys.exit("a packet arrived twice")
    for name, intervals in periods.items():
        yield (
            f"{name}, p = {p}",
            [1000 * forward.slice_by_time(*period).outage for period in intervals],
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bfd", type=int, metavar="MS", help="run BFD, and cut silently")
    parser.add_argument("--repeat", type=int, default=5)
    args = parser.parse_args()
    if not sandbox.is_inside_sandbox():
        with sandbox.start([sys.executable, *sys.argv]) as inner:
            sys.exit(inner.wait())
    with Fabric(build_leaf_spine(len(LEAVES), 3)) as fabric:
        if args.bfd:
            fabric.enable_bfd(args.bfd)
        results = dict(row for p in (16, 1) for row in measure_outages(fabric, p, args))
    baseline_ms = max(statistics.median(results[BASELINE]), 0.8 / RATE)  # one packet's interval
    rows = []
    for name, ms in results.items():
        median = statistics.median(ms)
        rows.append((name, f"{median:.0f}", f"{max(ms):.0f}", f"{median / baseline_ms:.1f}"))
    print(f"on the {fabric.datapath} datapath")
    print(format_table(("cut", "median ms", "worst ms", "× baseline"), rows))


if __name__ == "__main__":
    main()
