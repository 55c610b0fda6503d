"""Two controllers on a real etcd of three members and real Open vSwitch. Needs root.

`run_timing_trial` measures how long the fabric is without a leader that has a confirmed plan. The
baseline is one controller that is started again the moment it dies. `run_fault_trial` runs seeded
rounds of faults under traffic and a stream of changes, and fails on a second writer or a lost
change.
"""

import argparse
import random
import signal
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain, count, permutations
from pathlib import Path

from controller_repair import get_worst_outage, run_traffic_during, wait_for_packets
from controller_times import print_times
from controller_write_auditor import WriteAuditor

from controller_app.cli.client import ApiClient
from controller_app.model.settings import TcpAddress
from mininet_scenarios.network import sandbox
from mininet_scenarios.network.controller import Controller
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.system import run_command
from mininet_scenarios.network.topology import build_leaf_spine
from mininet_scenarios.network.waiting import wait_until
from mininet_scenarios.traffic.streams import StreamSpec, Traffic
from splitcore import SplitcoreError

# The tests are not installed, and another package may have taken the name `tests`.
sys.path.append(str(Path(__file__).parents[1] / "tests" / "controller_app" / "live"))
from etcd import Etcd

BASELINE = "kill -9 of a single controller, restarted at once (baseline)"
PAIRS = list(permutations((1, 2, 3), 2))


def start_traffic(fabric: Fabric) -> Traffic:
    return Traffic(fabric, [StreamSpec(f"h{a}", f"h{b}", 0.1, size=100) for a, b in PAIRS])


def is_confirmed_leader(controller: Controller) -> bool:
    status = controller.get("/api/v1/status")
    return status["role"] != "standby" and status["confirmed"]


def wait_for_leader_and_standby(pair: list[Controller]) -> list[Controller]:
    """Wait for a leader with a confirmed plan, and a standby that sees its routes."""

    def get_converged_pair() -> list[Controller] | None:
        first, second = sorted(pair, key=is_confirmed_leader, reverse=True)
        status = second.get("/api/v1/status")
        ready = (status["role"], status["pairs"]) == ("standby", len(PAIRS))
        return [first, second] if ready and is_confirmed_leader(first) else None

    return wait_until(get_converged_pair, "a leader and a standby", interval=0.1)


def time_takeover(fabric: Fabric, failure: Callable[[], object], successor: Controller) -> float:
    traffic = start_traffic(fabric)
    wait_for_packets(fabric, 500)
    start_time = time.monotonic()
    failure()
    wait_until(lambda: is_confirmed_leader(successor), "the takeover")
    seconds = time.monotonic() - start_time
    if lost := sum(delivery.lost for delivery in traffic.stop()):
        sys.exit(f"the takeover lost {lost} packets")
    return seconds


def measure_with_standby(
    fabric: Fabric, pair: list[Controller], repeat: int
) -> Iterator[tuple[str, float]]:
    for iteration in range(repeat):
        for signal_number, name in (signal.SIGTERM, "SIGTERM"), (signal.SIGKILL, "kill -9"):
            first, second = wait_for_leader_and_standby(pair)
            yield (
                f"{name} of the leader",
                time_takeover(fabric, partial(first.stop, signal_number), second),
            )
            if signal_number == signal.SIGKILL:
                link = fabric.get_port(1, 101 + iteration % 3)
                deliveries = run_traffic_during(fabric, lambda: fabric.cut_links(link))  # noqa: B023
                yield "outage from a remote cut after that", get_worst_outage(deliveries, dst="h1")
                fabric.restore_links(link)
            first.start()
    for controller in pair:
        controller.stop()


def measure_single_controller(
    fabric: Fabric, args: argparse.Namespace
) -> Iterator[tuple[str, float]]:
    with Controller(framework=args.framework) as controller:

        def restart_controller() -> None:
            controller.stop(signal.SIGKILL)
            controller.start()

        controller.wait_for_convergence(fabric)
        for _ in range(args.repeat):
            yield BASELINE, time_takeover(fabric, restart_controller, controller)
    for _ in range(args.repeat):
        yield "outage from a remote cut during a restart", measure_cut_during_takeover(fabric, args)


def measure_cut_during_takeover(fabric: Fabric, args: argparse.Namespace) -> float:
    """Measure a cut while one spine is disconnected, which keeps the new controller in takeover."""
    link = fabric.get_port(1, 101)
    fabric.set_controllers()
    with Controller(framework=args.framework) as controller:
        controller.wait_for_convergence(fabric)
    run_command("ovs-vsctl", "set-controller", fabric.get_switch(103), "tcp:127.0.0.1:9")
    with Controller(framework=args.framework) as controller:
        wait_until(lambda: len(controller.get_up_links()) == 12, "the other switches' links")
        outage = get_worst_outage(
            run_traffic_during(fabric, lambda: fabric.cut_links(link)), dst="h1"
        )
        if "restarting" not in str(controller.get("/api/v1/status")["warnings"]):
            sys.exit("the takeover had ended")
    fabric.restore_links(link)
    return outage


def run_timing_trial(fabric: Fabric, pair: list[Controller], args: argparse.Namespace) -> None:
    seconds = defaultdict(list)
    for name, value in chain(
        measure_with_standby(fabric, pair, args.repeat), measure_single_controller(fabric, args)
    ):
        print(f"{name}: {value:.3f} s", file=sys.stderr, flush=True)
        seconds[name].append(value)
    print_times(seconds, BASELINE)


class ChangeGenerator:
    """Sends changes to both controllers. Each rate is higher than all before it."""

    def __init__(self) -> None:
        self.acknowledged: dict[tuple[int, int], float] = {}
        self.change_count, self.lost, self.running = 0, [], True
        self._sequence = count(1)
        for port in 8653, 8654:
            client = ApiClient(TcpAddress("127.0.0.1", port))
            # Each thread has its own pairs, so a late change of one cannot overwrite the other's.
            threading.Thread(target=self._send_changes, args=(client, PAIRS[port % 2 :: 2])).start()

    def _send_changes(self, client: ApiClient, pairs: list[tuple[int, int]]) -> None:
        while self.running:
            time.sleep(0.1)
            iteration = next(self._sequence)
            (src, dst), rate = pairs[iteration % len(pairs)], 1 + iteration / 1000
            with suppress(SplitcoreError):
                earlier = dict(self.acknowledged)
                client.send_request("PUT", f"demands/{src}/{dst}", {"rate": rate})
                self.acknowledged[src, dst], self.change_count = rate, self.change_count + 1
                self.record_lost_changes(client.get_document("settings"), earlier)
                client.send_request(
                    "PUT" if self.change_count % 2 else "DELETE", "drains/switches/103"
                )

    def record_lost_changes(
        self, settings: dict, acknowledged: dict[tuple[int, int], float]
    ) -> None:
        stored_rates = {(d["src"], d["dst"]): d["rate"] for d in settings["changes"]["demands"]}
        self.lost += [
            (pair, r) for pair, r in acknowledged.items() if stored_rates.get(pair, 0) < r
        ]


def inject_random_fault(
    rng: random.Random, etcd: Etcd, leader: Controller, standby: Controller
) -> str:
    """Inject one or two faults for 1 to 5 s, then recover from them."""
    member = rng.randrange(3)

    def stop_controller(
        controller: Controller, signal_number: signal.Signals
    ) -> Callable[[], None]:
        controller.stop(signal_number)
        return controller.start

    def freeze_process(process: object) -> Callable[[], None]:
        process.send_signal(signal.SIGSTOP)
        return lambda: process.send_signal(signal.SIGCONT)

    def kill_members(*members: int) -> Callable[[], None]:
        etcd.kill(*members)
        return lambda: etcd.start(*members)

    controller_faults = {
        "kill the leader": lambda: stop_controller(leader, signal.SIGKILL),
        "stop the leader": lambda: stop_controller(leader, signal.SIGTERM),
        "kill the standby": lambda: stop_controller(standby, signal.SIGKILL),
        "freeze the leader": lambda: freeze_process(leader.process),
    }
    etcd_faults = {
        "kill a member": lambda: kill_members(member),
        "freeze a member": lambda: freeze_process(etcd.members[member]),
        "kill all members": lambda: kill_members(0, 1, 2),
    }
    first = rng.choices([*controller_faults, None], [2, 1, 1, 4, 2])[0]
    second = rng.choice([*etcd_faults, *[None] * (3 if first else 0)])
    names = [name for name in (first, second) if name]
    recoveries = [(controller_faults | etcd_faults)[name]() for name in names]
    time.sleep(pause := rng.uniform(1, 5))
    for recover in recoveries:
        recover()
    return f"{' and '.join(names)} for {pause:.1f} s"


def run_fault_trial(
    fabric: Fabric,
    pair: list[Controller],
    etcd: Etcd,
    auditor: WriteAuditor,
    args: argparse.Namespace,
) -> None:
    traffic, generator = start_traffic(fabric), ChangeGenerator()

    def get_recovered_pair(change_count: int) -> list[Controller] | None:
        roles = {c.get("/healthz")["role"]: c for c in pair}
        return (
            [roles["leader"], roles["standby"]]
            if len(roles) == 2 and generator.change_count > change_count
            else None
        )

    def count_elections() -> int:
        return sum(controller.read_log().count("leads, in generation") for controller in pair)

    try:
        order = wait_until(partial(get_recovered_pair, 0), "the first change")
        for seed in range(args.seed, args.seed + args.rounds):
            before = count_elections()
            fault = inject_random_fault(random.Random(seed), etcd, *order)
            order = wait_until(
                partial(get_recovered_pair, generator.change_count + 2), "changes to be taken again"
            )
            print(f"seed {seed}: {fault}; elections: {count_elections() - before}", flush=True)
    finally:
        generator.running = False
    generator.record_lost_changes(
        wait_for_leader_and_standby(pair)[0].get("/api/v1/settings"), generator.acknowledged
    )
    deliveries = traffic.stop()
    print(f"{generator.change_count} changes acknowledged, {len(generator.lost)} lost")
    print("changes to rules:", ", ".join(f"{n} {how}" for how, n in auditor.changes.items()))
    print(f"{sum(d.sent for d in deliveries)} packets, {sum(d.lost for d in deliveries)} lost")
    crashed = any("Traceback" in controller.read_log() for controller in pair)
    if generator.lost or auditor.changes["made by a second writer"] or crashed:
        sys.exit("\n".join(["failed; the controllers' logs:", *(c.read_log() for c in pair)]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trial", choices=("times", "faults"))
    parser.add_argument("--framework", choices=("ryu", "os-ken"), default="ryu")
    parser.add_argument("--repeat", type=int, default=3, help="of each time")
    parser.add_argument("--rounds", type=int, default=20, help="of faults")
    parser.add_argument("--seed", type=int, default=0, help="of the first round")
    args = parser.parse_args()
    if not sandbox.is_inside_sandbox():
        with sandbox.start([sys.executable, *sys.argv]) as inner:
            sys.exit(inner.wait())
    with Etcd(3) as etcd, Fabric(build_leaf_spine(3, 3), controller=None) as fabric:
        config = {"cluster": {"etcd": etcd.endpoints}}
        pair = [Controller(config, framework=args.framework, number=n) for n in (0, 1)]
        auditor = WriteAuditor(6653, 6654)
        direct = [controller.target for controller in pair]
        fabric.set_controllers(*(auditor.targets if args.trial == "faults" else direct))
        wait_for_leader_and_standby(pair)[0].wait_for_convergence(fabric)
        if args.trial == "times":
            run_timing_trial(fabric, pair, args)
        else:
            run_fault_trial(fabric, pair, etcd, auditor, args)


if __name__ == "__main__":
    main()
