"""The fast loop's processor time on a large leaf-spine, and its effect on repairs.

The switches are models on loopback that describe themselves as Open vSwitch. Every leaf sends
large flows to another leaf. A flow takes an equal share of its bottleneck, and is replaced by one
with another hash after a random time. The baseline is `weights: alpha` with the same traffic.
"""

import argparse
import asyncio
import json
import math
import os
import random
import re
import statistics
import struct
import subprocess
import sys
import tempfile
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from controller_scale import (
    SwitchPort,
    build_fabric,
    find_free_port,
    measure_repair,
    scrape_metrics,
    wait_until,
)
from controller_switches import SELECT, ModelSwitch, decode_buckets

from controller_app.cli.client import ApiClient
from controller_app.model.settings import TcpAddress
from splitcore.dataplane.hash_table import MAX_SLOTS, build_hash_table
from splitcore.text.table import format_table

OVS_DESCRIPTION = struct.pack("256s256s256s288x", b"Nicira, Inc.", b"Open vSwitch", b"3.1.0")
TIME_STEP = 0.02  # seconds between two updates of the counters
MEAN_FLOW_DURATION = 2.0  # seconds
FLOWS_PER_PAIR = 1.3  # on average, which congests about 5% of the links of 64 by 16
CONGESTED_UTILIZATION = 0.7


@dataclass
class ModelFlow:
    switch: ModelSwitch
    group_id: int
    hash: int = 0


class ModelTraffic:
    """Advances the switches' counters as its flows would."""

    def __init__(self, switches: dict[int, ModelSwitch], leaf_count: int) -> None:
        self.congested_shares: list[float] = []
        self.replace_until = math.inf  # from this time on, flows last
        self._switches = switches
        self._rng = random.Random(0)
        self._link_count = sum(len(switch.peers) for switch in switches.values())
        pairs = []
        for leaf in range(1, leaf_count + 1):
            groups = switches[leaf].groups
            group_ids = sorted(number for number in groups if groups[number][0] == SELECT)
            pairs.append((switches[leaf], self._rng.choice(group_ids)))
        flow_count = round(FLOWS_PER_PAIR * leaf_count)
        self._flows = [ModelFlow(*pairs[index % leaf_count]) for index in range(flow_count)]

    async def run_forever(self) -> None:
        updated_at = time.monotonic()
        while True:
            await asyncio.sleep(TIME_STEP)
            now = time.monotonic()
            for flow in self._flows if now < self.replace_until else ():
                if self._rng.random() < (now - updated_at) / MEAN_FLOW_DURATION:
                    flow.hash = self._rng.randrange(MAX_SLOTS)
            self._advance_counters(now - updated_at)
            updated_at = now

    def _advance_counters(self, seconds: float) -> None:
        routes = []
        for flow in self._flows:
            buckets = decode_buckets(flow.switch.groups[flow.group_id])
            table = build_hash_table(tuple(bucket.weight for bucket in buckets))
            index = table[flow.hash % len(table)]
            routes.append((flow, index, list(flow.switch.trace_path(*buckets[index][1:]))))
        flow_counts = Counter(link for *_, path in routes for link in path)
        capacity = {link: self._switches[link[0]].speeds[link[1]] for link in flow_counts}
        loads: Counter[SwitchPort] = Counter()
        for flow, index, path in routes:
            rate = min(capacity[link] // flow_counts[link] for link in path)
            octets = round(rate * 1e6 / 8 * seconds)
            flow.switch.bucket_octets.setdefault(flow.group_id, Counter())[index] += octets
            for dpid, port in path:
                self._switches[dpid].port_octets[port] += octets
                loads[dpid, port] += rate
        congested_count = sum(loads[k] >= CONGESTED_UTILIZATION * capacity[k] for k in loads)
        self.congested_shares.append(congested_count / self._link_count)


def get_cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


async def count_swaps(api: TcpAddress) -> float:
    metrics = await asyncio.to_thread(scrape_metrics, api)
    return float(re.search(r'slots_moved_total\{reason="balance"\} (.*)', metrics)[1]) / 2


async def run_scenario(port: int, api: TcpAddress, pid: int, args: argparse.Namespace) -> list[str]:
    switches = build_fabric(args.leaves, args.spines, random.Random(0))
    for switch in switches.values():
        switch.description = OVS_DESCRIPTION
    tasks = [asyncio.create_task(switch.serve_connection(port)) for switch in switches.values()]

    def is_converged() -> bool:
        groups = (group for switch in switches.values() for group in [*switch.groups.values()])
        has_all_pairs = sum(g[0] == SELECT for g in groups) == args.leaves * (args.leaves - 1)
        return has_all_pairs and ApiClient(api).get_document("status")["confirmed"]

    await wait_until(is_converged)
    traffic = ModelTraffic(switches, args.leaves)
    tasks.append(asyncio.create_task(traffic.run_forever()))
    await asyncio.sleep(args.warm_up)
    swap_count = await count_swaps(api)
    traffic.congested_shares.clear()
    cpu_seconds = get_cpu_seconds(pid)
    await asyncio.sleep(args.duration)
    cpu_share = (get_cpu_seconds(pid) - cpu_seconds) / args.duration
    congested_share = statistics.fmean(traffic.congested_shares)
    swap_rate = (await count_swaps(api) - swap_count) / args.duration
    repair_times = []
    for index in range(args.cuts):
        traffic.replace_until = math.inf
        await asyncio.sleep(1)
        traffic.replace_until = time.monotonic()  # A repair is evaluated once group mods cease.
        link = 1001 + index % args.spines, 1 + index % args.leaves
        repair_times.append(await measure_repair(switches, [link]))
        await wait_until(is_converged)
    repairs = (f"{function(repair_times) * 1e3:.0f}" for function in (statistics.median, max))
    return [f"{congested_share:.1%}", f"{swap_rate:.1f}", f"{cpu_share:.0%}", *repairs]


def run_controller(weights: str, directory: Path, args: argparse.Namespace) -> list[str]:
    port, api = find_free_port(), TcpAddress("127.0.0.1", find_free_port())
    config, log = directory / "controller.yaml", directory / "controller.log"
    settings = {"listen": f"127.0.0.1:{port}", "api": str(api), "measure": False}
    config.write_text(json.dumps(settings | {"weights": weights}))
    command = [sys.executable, "-m", "controller_app", "run", "--config", str(config)]
    with log.open("w") as output, subprocess.Popen(command, stderr=output) as controller:
        try:
            asyncio.run(
                wait_until(lambda: controller.poll() or "awaits switches" in log.read_text())
            )
            if controller.poll():
                sys.exit(log.read_text())
            row = asyncio.run(run_scenario(port, api, controller.pid, args))
        finally:
            controller.terminate()
    if "Traceback" in log.read_text():
        sys.exit(log.read_text())
    return [weights, *row]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--leaves", type=int, default=64)
    parser.add_argument("--spines", type=int, default=16)
    parser.add_argument("--warm-up", type=float, default=35, help="seconds")
    parser.add_argument("--duration", type=float, default=16, help="seconds")
    parser.add_argument("--cuts", type=int, default=7)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as directory:
        rows = [run_controller(weights, Path(directory), args) for weights in ("alpha", "auto")]
    header = ["weights", "links congested", "swaps/s", "share of a core"]
    print(format_table([*header, "repair: median ms", "worst ms"], rows))


if __name__ == "__main__":
    main()
