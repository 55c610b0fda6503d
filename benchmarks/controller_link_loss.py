"""Lossy links on real Open vSwitch, beside two busy loops. Needs root.

`naming` measures the time to detect a link that loses 5% of its frames. `overload` overflows the
queues of healthy links, steadily and in bursts, and fails if one is reported as anything but up.
"""

import argparse
import statistics
import subprocess
import sys
import time
from pathlib import Path

from mininet_scenarios.network import sandbox
from mininet_scenarios.network.controller import Controller
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.topology import build_leaf_spine
from mininet_scenarios.network.waiting import wait_until
from mininet_scenarios.traffic.streams import StreamSpec, Traffic

# The tests are not installed, and another package may have taken the name `tests`.
sys.path.append(str(Path(__file__).parents[1] / "tests" / "controller_app" / "live"))
from cables import lose, stop_losing

CAPACITY = 4  # Mb/s of each link; a leaf has two
LOSS = 0.05
OVERLOAD = [
    StreamSpec("h1", "h2", 3 * CAPACITY),
    StreamSpec(
        "h2", "h3", 8 * CAPACITY, burst_schedule=(0, 0.2, 1.1)
    ),  # short bursts on links that seem idle
    StreamSpec("h3", "h4", 5 * CAPACITY, burst_schedule=(0, 0.7, 1.6)),
]  # And the links from leaf 4 stay idle.


def get_link_events(controller: Controller, after: int = 0) -> list[str]:
    events = controller.get(f"/api/v1/events?after={after}")["events"]
    markers = " is lossy", " is narrow", " is down", "one way"
    return [event["text"] for event in events if any(marker in event["text"] for marker in markers)]


def measure_detection_time(fabric: Fabric, controller: Controller, repeat: int) -> None:
    traffic = Traffic(
        fabric, [StreamSpec(f"h{n}", f"h{n % 4 + 1}", CAPACITY / 10) for n in range(1, 5)]
    )
    seconds = []
    for iteration in range(repeat):
        port = fabric.get_port(101, iteration % 4 + 1)
        wait_until(lambda port=port: port.id in controller.get_up_links(), "the link to heal", 400)
        start_time = time.monotonic()
        lose(port.interface, LOSS)
        wait_until(
            lambda port=port: port.id not in controller.get_up_links(), "its naming", 120, 0.25
        )
        seconds.append(time.monotonic() - start_time)
        stop_losing(port.interface)
    traffic.stop()
    print("\n".join(get_link_events(controller)))
    samples = ", ".join(f"{value:.1f}" for value in seconds)
    print(f"named after a median of {statistics.median(seconds):.1f} s ({samples})")


def run_overload_trial(fabric: Fabric, controller: Controller, minutes: float) -> None:
    traffic = Traffic(fabric, OVERLOAD)
    events: set[str] = set()
    end = time.monotonic() + 60 * minutes
    while time.monotonic() < end:
        time.sleep(2)
        events.update(get_link_events(controller))  # The controller keeps only its latest events.
    for delivery in traffic.stop():
        print(f"from {delivery.stream.src}, queues dropped {delivery.lost / delivery.sent:.0%}")
    if events:
        sys.exit("\n".join(["failed:", *sorted(events)]))
    print(f"no link was called lossy, narrow or down in {minutes:g} minutes")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trial", choices=("naming", "overload"))
    parser.add_argument("--repeat", type=int, default=3, help="of naming")
    parser.add_argument("--minutes", type=float, default=10, help="of overload")
    args = parser.parse_args()
    if not sandbox.is_inside_sandbox():
        with sandbox.start([sys.executable, *sys.argv]) as inner:
            sys.exit(inner.wait())
    with Controller() as controller, Fabric(build_leaf_spine(4, 2, CAPACITY)) as fabric:
        controller.wait_for_convergence(fabric)
        for _ in range(2):  # They end with the sandbox.
            subprocess.Popen(["sh", "-c", "while :; do :; done"])
        if args.trial == "naming":
            measure_detection_time(fabric, controller, args.repeat)
        else:
            run_overload_trial(fabric, controller, args.minutes)


if __name__ == "__main__":
    main()
