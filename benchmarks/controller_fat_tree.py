"""How long the real controller takes to confirm and to repair a mostly idle fat tree.

The switches and the baseline are those of `controller_scale.py`. A cut is repaired once no pair's
rules lead over it, even if every switch ignored its backups.
"""

import argparse
import asyncio
import json
import math
import random
import struct
import subprocess
import sys
import tempfile
import time
from bisect import bisect, bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache
from itertools import permutations, product
from operator import itemgetter
from pathlib import Path
from typing import Any

from controller_scale import find_free_port, get_usage, measure_baseline
from controller_switches import (
    DELETE,
    LABEL_PRIORITY,
    LABEL_TABLE,
    SELECT,
    ModelSwitch,
    split_buckets,
)

from controller_app.cli.client import ApiClient
from controller_app.model.settings import TcpAddress

PAIR_TABLE, PAIR_PRIORITY = 3, 10
OUTPUT, GROUP, SET_FIELD = 0, 22, 25  # action types
QUIET_SECONDS = 1.0  # without a rule change, before the controller is asked for its status
LINK_SPEED = 10_000  # Mb/s
type Link = set[tuple[int, int]]  # the switch and port at each end


class RecordingSwitch(ModelSwitch):
    """Keeps every version of its groups, labels and pairs' flow entries, with its time."""

    last_change_time = 0.0

    def __init__(self, dpid: int) -> None:
        super().__init__(dpid)
        self.versions: dict[tuple[str, int], list[tuple[float, bytes]]] = defaultdict(list)

    def _apply_flow_mod(self, body: bytes) -> None:
        super()._apply_flow_mod(body)
        now = self.last_change_time = time.monotonic()
        table, command, priority, length = struct.unpack_from("!16xBB4xH18xH", body)
        kind = {(PAIR_TABLE, PAIR_PRIORITY): "pair", (LABEL_TABLE, LABEL_PRIORITY): "label"}.get(
            (table, priority)
        )
        if kind and command == 0:
            value = int.from_bytes(body[48 : 40 + length], "big")  # of the one match field
            self.versions[kind, value].append((now, body[48 + 8 * math.ceil(length / 8) :]))

    def _apply_group_mod(self, body: bytes) -> None:
        super()._apply_group_mod(body)
        now = self.last_change_time = time.monotonic()
        command, number = struct.unpack_from("!H2xI", body)
        if command != DELETE:
            self.versions["group", number].append((now, body[2:]))

    def get_version(self, kind: str, value: int, when: float) -> bytes:
        versions = self.versions[kind, value]
        return versions[bisect(versions, when, key=itemgetter(0)) - 1][1]

    def iter_outputs(
        self, actions: bytes, when: float, label: int = 0
    ) -> Iterator[tuple[int, int]]:
        """Yield the port and label of each output. A failover group uses its first bucket."""
        while actions:
            kind, length, value = struct.unpack_from("!HHI", actions)
            if kind == SET_FIELD:
                label = int.from_bytes(actions[8:10], "big")
            elif kind == OUTPUT:
                yield value, label
            elif kind == GROUP:
                group = self.get_version("group", value, when)
                for bucket in split_buckets(group)[: None if group[0] == SELECT else 1]:
                    yield from self.iter_outputs(bucket[16:], when, label)
            actions = actions[length:]


def build_fat_tree(k: int) -> tuple[dict[int, RecordingSwitch], range]:
    """Return the switches, and the ids of the edge switches."""
    half = k // 2
    edges = range(1, k * half + 1)
    switches = {n: RecordingSwitch(n) for n in range(1, 2 * len(edges) + half * half + 1)}
    for pod, plane, index in product(range(k), range(half), range(half)):
        aggregation = switches[edges.stop + pod * half + plane]
        aggregation.add_link(switches[edges[pod * half + index]], LINK_SPEED)
        aggregation.add_link(switches[2 * len(edges) + 1 + plane * half + index], LINK_SPEED)
    for edge in edges:
        switches[edge].add_port(half * LINK_SPEED)
    return switches, edges


def find_broken_pairs(
    switches: dict[int, RecordingSwitch], pairs: list[tuple[int, int]], cut: Link, when: float
) -> list[tuple[int, int]]:
    """Return those of `pairs` that had a path over `cut` at the time `when`."""

    @cache
    def is_broken(dpid: int, kind: str, value: int) -> bool:
        switch = switches[dpid]
        return any(
            (dpid, port) in cut or is_broken(switch.peers[port][0].dpid, "label", label)
            for port, label in switch.iter_outputs(switch.get_version(kind, value, when), when)
        )

    return [(source, target) for source, target in pairs if is_broken(source, "pair", target)]


async def wait_until(condition: Callable[[], object], timeout: float) -> None:
    deadline = time.monotonic() + timeout
    while not await asyncio.to_thread(condition):
        if time.monotonic() > deadline:
            sys.exit(f"timed out after {timeout:g} s waiting for the controller")
        await asyncio.sleep(0.2)


async def run_scenario(
    args: argparse.Namespace,
    switches: dict[int, RecordingSwitch],
    pairs: list[tuple[int, int]],
    settings: dict[str, Any],
    pid: int,
) -> None:
    api = ApiClient(TcpAddress("127.0.0.1", int(settings["api"].rpartition(":")[2])))
    link_count = sum(len(switch.peers) for switch in switches.values()) // 2

    def is_confirmed() -> bool:
        last_change_time = max(switch.last_change_time for switch in switches.values())
        if time.monotonic() < last_change_time + QUIET_SECONDS or not all(
            ("pair", target) in switches[source].versions for source, target in reversed(pairs)
        ):
            return False
        status = api.get_document("status")
        return status["confirmed"] and status["links"] == link_count

    start_time = time.monotonic()
    port = int(settings["listen"].rpartition(":")[2])
    tasks = [asyncio.create_task(switch.serve_connection(port)) for switch in switches.values()]
    await wait_until(is_confirmed, args.timeout)
    print(f"connect to plan confirmed: {time.monotonic() - start_time:.1f} s")
    for process, usage in get_usage(pid).items():
        print(f"{process}: {usage.cpu_seconds:.1f} s of CPU time, {usage.peak_mb} MB")
    flow_count = sum(len(switch.flows) for switch in switches.values())
    group_count = sum(len(switch.groups) for switch in switches.values())
    print(f"{flow_count:,} flow entries and {group_count:,} groups", flush=True)
    cuts = []
    for name, dpid in ("core", len(switches)), ("edge", 1):
        peer, peer_port = switches[dpid].peers[1]
        cuts.append((name, {(dpid, 1), (peer.dpid, peer_port)}, time.monotonic()))
        switches[dpid].set_link(1, False)
        await asyncio.sleep(2 * QUIET_SECONDS)
        await wait_until(is_confirmed, args.timeout)
        print(f"{name} link cut, to plan confirmed: {time.monotonic() - cuts[-1][2]:.1f} s")
    for task in tasks:
        task.cancel()
    for name, cut, cut_time in cuts:  # Evaluating a cut earlier would delay the model switches.
        broken = find_broken_pairs(switches, pairs, cut, cut_time)
        seconds = find_repair_time(switches, broken, cut, cut_time)
        print(f"{name} link cut, to the last of {len(broken)} pairs repaired: {seconds:.2f} s")


def find_repair_time(
    switches: dict[int, RecordingSwitch], broken: list[tuple[int, int]], cut: Link, cut_time: float
) -> float:
    """Return the seconds, to the next hundredth, until no `broken` pair used `cut`."""

    def is_repaired(hundredths: int) -> bool:
        return not find_broken_pairs(switches, broken, cut, cut_time + hundredths / 100)

    return bisect_left(range(100_000), True, key=is_repaired) / 100


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("-k", type=int, default=28, help="ports per switch")
    options.add_argument("--active", type=float, default=0.05, help="share of pairs with a demand")
    options.add_argument("--timeout", type=float, default=900, help="seconds for each phase")
    options.add_argument("--log", action="store_true", help="print the controller's log")
    args = options.parse_args()
    rng = random.Random(0)
    switches, edges = build_fat_tree(args.k)
    pairs = list(permutations(edges, 2))
    demands = [
        {"src": src, "dst": dst, "rate": round(1500 * rng.lognormvariate(0, 1), 1)}
        for src, dst in rng.sample(pairs, round(args.active * len(pairs)))
    ]
    addresses = {name: f"127.0.0.1:{find_free_port()}" for name in ("listen", "api")}
    settings = {"demands": demands, "solver_timeout": args.timeout, **addresses}
    with tempfile.TemporaryDirectory() as directory:
        config, log = Path(directory, "controller.yaml"), Path(directory, "controller.log")
        config.write_text(json.dumps(settings))
        command = [sys.executable, "-m", "controller_app", "run", "--config", str(config)]
        with log.open("w") as output, subprocess.Popen(command, stderr=output) as controller:
            try:
                has_started = lambda: controller.poll() or "awaits switches" in log.read_text()  # noqa: E731
                asyncio.run(wait_until(has_started, args.timeout))
                if controller.poll():
                    sys.exit(log.read_text())
                asyncio.run(run_scenario(args, switches, pairs, settings, controller.pid))
            finally:
                controller.terminate()
                if args.log:
                    print(log.read_text(), file=sys.stderr)
    links = [
        {"src": dpid, "dst": peer.dpid, "capacity": LINK_SPEED}
        for dpid, switch in switches.items()
        for peer, _ in switch.peers.values()
    ]
    start_cpu_time = time.process_time()
    seconds = measure_baseline({"links": links, "demands": demands})
    cpu_seconds = time.process_time() - start_cpu_time
    print(f"solve and encode alone (baseline): {seconds:.1f} s, {cpu_seconds:.1f} s of CPU time")


if __name__ == "__main__":
    main()
