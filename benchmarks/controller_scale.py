"""How long the real controller takes to discover, plan and install a large leaf-spine fabric.

The switches are models on loopback, links have unequal speeds, and every pair has a declared
demand. The baseline is the work that no controller could skip, done once in one process: solving
the same problem, and encoding the same groups with os-ken.
"""

import argparse
import asyncio
import json
import math
import os
import random
import re
import socket
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import permutations
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

from controller_switches import ModelSwitch, decode_buckets
from controller_times import print_times
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

import splitcore
from controller_app.cli.client import ApiClient
from controller_app.model.pipeline import PAIR_ROUTE
from controller_app.model.settings import TcpAddress

BASELINE = "solve and encode alone (baseline)"
SETTLE_SECONDS = 2.0  # seconds without a group mod, after which a repair is evaluated
SwitchPort = tuple[int, int]  # a switch and its port


class ResourceUsage(NamedTuple):
    cpu_seconds: float
    peak_mb: int  # resident memory


def find_free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def build_fabric(leaves: int, spines: int, rng: random.Random) -> dict[int, ModelSwitch]:
    switches = {n: ModelSwitch(n) for n in (*range(1, leaves + 1), *range(1001, 1001 + spines))}
    for leaf in range(1, leaves + 1):
        for spine in range(1001, 1001 + spines):
            switches[leaf].add_link(switches[spine], rng.choice((10_000, 25_000, 40_000)))
        switches[leaf].add_port(100_000)
    return switches


async def wait_until(condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + 300
    while not await asyncio.to_thread(condition):
        if time.monotonic() > deadline:
            sys.exit("the controller did not finish in five minutes")
        await asyncio.sleep(0.1)


async def ping_forever(switch: ModelSwitch) -> None:
    while True:
        switch.send_echo()
        await asyncio.sleep(0.05)


def has_route_installed(switch: ModelSwitch, route: dict[str, Any]) -> bool:
    installed = decode_buckets(switch.groups[route["group"]])
    planned = [(k["weight"], int(k["links"][0].partition(":")[2])) for k in route["paths"]]
    return Counter(bucket[:2] for bucket in installed) == Counter(planned)


def count_port_buckets(switches: dict[int, ModelSwitch]) -> Counter[SwitchPort]:
    """Count the buckets that lead out of each port."""
    return Counter(
        end
        for switch in switches.values()
        for group in switch.groups.values()
        for bucket in set(decode_buckets(group))
        for end in switch.trace_path(bucket.port, bucket.vlan)
    )


def get_last_group_mod_time(switch: ModelSwitch) -> float:
    return switch.group_mods[-1][0] if switch.group_mods else 0.0


async def measure_repair(switches: dict[int, ModelSwitch], ends: list[SwitchPort]) -> float:
    """Cut the links at `ends`, and return the time until no group uses any of them."""
    cut = {*ends, *((p.dpid, n) for p, n in (switches[s].peers[port] for s, port in ends))}

    def is_broken(dpid: int, group: bytes) -> bool:
        paths = (switches[dpid].trace_path(*bucket[1:]) for bucket in set(decode_buckets(group)))
        return any(not cut.isdisjoint(path) for path in paths)

    before = {dpid: dict(switch.groups) for dpid, switch in switches.items()}
    for switch in switches.values():
        switch.group_mods.clear()
    start_time = end_time = time.monotonic()
    for dpid, port in ends:
        switches[dpid].set_link(port, False)
    # Evaluate afterwards, so as not to delay the model switches.
    while (
        idle_seconds := time.monotonic()
        - max(start_time, *map(get_last_group_mod_time, switches.values()))
    ) < SETTLE_SECONDS:
        await asyncio.sleep(SETTLE_SECONDS - idle_seconds)
    for dpid, switch in switches.items():
        broken_groups = {number for number, group in before[dpid].items() if is_broken(dpid, group)}
        for timestamp, number, group in switch.group_mods:
            if is_broken(dpid, group):
                broken_groups.add(number)
            elif number in broken_groups:
                broken_groups.remove(number)
                end_time = max(end_time, timestamp)
        if broken_groups:
            return math.inf
    if end_time == start_time:
        sys.exit("no group used the link that was cut")
    return end_time - start_time


async def run_scenario(
    switches: dict[int, ModelSwitch],
    port: int,
    address: TcpAddress,
    pid: int,
    args: argparse.Namespace,
) -> tuple[dict[str, float], Any]:
    models, api = list(switches.values()), ApiClient(address)

    def is_converged() -> bool:
        # The switches are checked first, because a status request costs the controller time.
        if not all(switch.groups for switch in models[: args.leaves]):
            return False
        installed = sum(key[:2] == PAIR_ROUTE[:2] for switch in models for key in [*switch.flows])
        return (
            installed == args.leaves * (args.leaves - 1) and api.get_document("status")["confirmed"]
        )

    def find_busiest_link(spine: int) -> list[SwitchPort]:
        return [
            max(
                ((spine, n) for n in switches[spine].peers),
                key=count_port_buckets(switches).__getitem__,
            )
        ]

    def record_time(name: str, seconds: float) -> None:
        times[name] = seconds
        print(f"{name}: {seconds:.2f} s", file=sys.stderr, flush=True)

    @contextmanager
    def measure_phase(name: str) -> Iterator[None]:
        start_time, start_usage = time.monotonic(), get_usage(pid)
        yield
        record_time(f"{name}, to plan confirmed", time.monotonic() - start_time)
        for process, usage in get_usage(pid).items():
            cpu_seconds = usage.cpu_seconds - start_usage[process].cpu_seconds
            record_time(f"{name}: CPU time of the {process}", cpu_seconds)
            print(f"peak memory: {usage.peak_mb} MB", file=sys.stderr, flush=True)

    times: dict[str, float] = {}
    with measure_phase("connect"):
        tasks = [asyncio.create_task(switch.serve_connection(port)) for switch in models]
        tasks.append(asyncio.create_task(ping_forever(models[0])))
        await wait_until(is_converged)
    rules = sum(len(switch.flows) + len(switch.groups) + len(switch.meters) for switch in models)
    print(f"{rules:,} flows, groups and meters", file=sys.stderr, flush=True)
    for route in (await asyncio.to_thread(api.get_document, "plan"))["routes"]:
        has_weights = args.weights in ("auto", "alpha") and route["group"] is not None
        if has_weights and not has_route_installed(switches[route["src"]], route):
            sys.exit(f"switch {route['src']} does not hold the plan")
    problem = await asyncio.to_thread(api.get_document, "problem")
    if args.connect_only or args.idle:
        return times, problem
    with measure_phase("drain a spine"):
        await asyncio.to_thread(api.send_request, "PUT", "drains/switches/1001")
        await wait_until(is_converged)
    # Evaluating a cut would delay echoes.
    record_time("slowest echo reply until then", models[0].slowest_echo)
    record_time(
        "remote cut, to the last group repaired",
        await measure_repair(switches, find_busiest_link(1002)),
    )
    await wait_until(is_converged)
    link = find_busiest_link(1003)
    await asyncio.to_thread(api.send_request, "DELETE", "drains/switches/1001")
    await asyncio.sleep(0.1)
    record_time("the same, during another change", await measure_repair(switches, link))
    await wait_until(is_converged)
    spine = [(1002, number) for number in switches[1002].peers]
    record_time("all links of a spine", await measure_repair(switches, spine))
    await wait_until(is_converged)
    metrics = await asyncio.to_thread(scrape_metrics, address)
    stall = re.search(r"^splitcore_loop_stall_max_seconds (.*)", metrics, re.M)
    record_time("longest stall of the event loop", float(stall[1]))
    return times, problem


def scrape_metrics(api: TcpAddress) -> str:
    with socket.create_connection(api) as connection:
        connection.sendall(b"GET /metrics HTTP/1.0\r\n\r\n")
        return connection.makefile().read()


def measure_baseline(document: dict[str, Any]) -> float:
    links = [splitcore.Link(k["src"], k["dst"], k["capacity"]) for k in document["links"]]
    demands = [splitcore.Demand(d["src"], d["dst"], d["rate"]) for d in document["demands"]]
    datapath = SimpleNamespace(ofproto=ofp, ofproto_parser=parser)
    started = time.monotonic()
    plan = splitcore.solve(splitcore.Problem(tuple(links), tuple(demands), directed=True))
    for number, route in enumerate(plan.routes):
        buckets = []
        for path in route.paths:
            label = parser.OFPActionSetField(vlan_vid=0x1002)
            actions = [parser.OFPActionPushVlan(), label, parser.OFPActionOutput(1)]
            buckets.append(parser.OFPBucket(path.weight, 1, ofp.OFPG_ANY, actions))
        parser.OFPGroupMod(datapath, ofp.OFPGC_ADD, ofp.OFPGT_SELECT, number, buckets).serialize()
    return time.monotonic() - started


def read_process_usage(pid: int) -> ResourceUsage:
    status = Path(f"/proc/{pid}/status").read_text()
    user_ticks, system_ticks = Path(f"/proc/{pid}/stat").read_text().split(")")[-1].split()[11:13]
    return ResourceUsage(
        (int(user_ticks) + int(system_ticks)) / os.sysconf("SC_CLK_TCK"),
        int(re.search(r"VmHWM:\s*(\d+)", status)[1]) // 1024,
    )


def get_usage(pid: int) -> dict[str, ResourceUsage]:
    """Return the usage of the controller with process id `pid`, and the sum over its children."""
    child_lists = (file.read_text() for file in Path(f"/proc/{pid}/task").glob("*/children"))
    children = [read_process_usage(int(child)) for child in " ".join(child_lists).split()]
    solver = ResourceUsage(sum(c.cpu_seconds for c in children), sum(c.peak_mb for c in children))
    return {"controller": read_process_usage(pid), "solver": solver}


def run_round(
    args: argparse.Namespace, seed: int, directory: Path, usages: list[dict[str, ResourceUsage]]
) -> dict[str, float]:
    rng = random.Random(seed)
    switches = build_fabric(args.leaves, args.spines, rng)
    demands = [
        {"src": src, "dst": dst, "rate": round(1500 * rng.lognormvariate(0, 1), 1)}
        for src, dst in permutations(range(1, args.leaves + 1), 2)
    ]
    port, api = find_free_port(), TcpAddress("127.0.0.1", find_free_port())
    config, log = directory / "controller.yaml", directory / "controller.log"
    addresses = {"listen": f"127.0.0.1:{port}", "api": str(api)}
    settings = {"demands": [] if args.idle else demands}
    if args.weights != "auto":  # the default, which earlier releases lack
        settings["weights"] = args.weights
    settings["backups"] = not args.no_backups
    config.write_text(json.dumps(settings | addresses))
    command = [sys.executable, "-m", "controller_app", "run", "--config", str(config)]
    with (
        log.open("w") as output,
        subprocess.Popen(
            [*command, "--framework", args.framework],
            stderr=output,
            cwd=args.checkout,
            env=os.environ | {"PYTHONPATH": str(args.checkout.resolve())},
        ) as controller,
    ):
        try:
            asyncio.run(
                wait_until(lambda: controller.poll() or "awaits switches" in log.read_text())
            )
            if controller.poll():
                sys.exit(log.read_text())
            times, problem = asyncio.run(run_scenario(switches, port, api, controller.pid, args))
            usages.append(get_usage(controller.pid))
        finally:
            controller.terminate()
            if args.log:
                print(log.read_text(), file=sys.stderr)
    if false_failures := re.findall(
        ".*(?:stopped arriving|does not answer|Traceback).*", log.read_text()
    ):
        sys.exit(f"{len(false_failures)} false failures, the first being: {false_failures[0]}")
    return times | {BASELINE: measure_baseline(problem)}


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--framework", choices=("ryu", "os-ken"), default="ryu")
    options.add_argument("--leaves", type=int, default=64)
    options.add_argument("--spines", type=int, default=16)
    options.add_argument("--weights", choices=("auto", "alpha", "precise", "slots"), default="auto")
    options.add_argument("--idle", action="store_true", help="no demands; implies --connect-only")
    options.add_argument("--no-backups", action="store_true", help="set `backups: false`")
    options.add_argument("--connect-only", action="store_true", help="no drain and no cuts")
    options.add_argument(
        "--checkout",
        type=Path,
        default=Path(__file__).parents[1],
        help="the source tree whose controller to run, to compare versions",
    )
    options.add_argument("--repeat", type=int, default=3)
    options.add_argument("--log", action="store_true", help="print the controller's log")
    args = options.parse_args()
    times, usages = defaultdict(list), []
    for seed in range(args.repeat):
        with tempfile.TemporaryDirectory() as directory:
            for name, seconds in run_round(args, seed, Path(directory), usages).items():
                times[name].append(seconds)
    print_times(times, BASELINE)
    controller_mb, solver_mb = (max(u[name].peak_mb for u in usages) for name in usages[0])
    print(
        f"no false failure; at most {controller_mb} MB in the "
        f"controller and {solver_mb} MB in its solver"
    )


if __name__ == "__main__":
    main()
