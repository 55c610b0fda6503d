"""How long a user's planner waits for its splits to be installed, on Open vSwitch. Needs root.

The example planner runs once a second on 4 leaves by 3 spines, for all 12 pairs. Its link loads are
random, so that every call changes splits. A time runs from when the controller reads the state for
a call. The controller loads this file too, as that planner and as an app that takes the times.
"""

import argparse
import random
import re
import runpy
import statistics
import sys
import time
from itertools import permutations
from pathlib import Path
from typing import Any

EXAMPLE = runpy.run_path(str(Path(__file__).parents[1] / "examples/online_planner.py"))
STAGES = "planner returned", "splits installed", "backups installed"
WARMUP_CALLS = 3


def plan_splits(state: Any) -> Any:
    for _, _, edge in state.graph.edges(data=True):
        edge["load"] = random.uniform(0, edge["capacity"])
    return EXAMPLE["plan_splits"](state)


def install_timers() -> None:
    """Make the controller print the time at which each call reaches each stage."""
    from controller_app.compiler.route_decoder import decode_splits
    from controller_app.controller import ControllerCore

    run_step = ControllerCore.run_step
    if run_step.__name__ == "run_timed_step":
        return  # The framework imports an app twice.
    pending: list[str] = []
    call: dict[str, Any] = {}

    def has_reached(core: ControllerCore, stage: str) -> bool:
        planned = core.intent.planned
        if stage == STAGES[0]:
            return planned != call["planned"]
        if stage == STAGES[1]:
            rules, arcs = core.reconciler.get_installed_rules(), core.intent.topology.capacity
            return decode_splits(rules, arcs, planned, core.settings.p) == planned
        return not core.get_unconfirmed_switches()

    def run_timed_step(core: ControllerCore, now: float) -> Any:
        while pending and has_reached(core, pending[0]):
            print(f"timed: {pending.pop(0)}: {now - call['time']}", flush=True)
        commands = run_step(core, now)
        if any(getattr(command, "user_call", None) for command in commands):
            for stage in pending:
                print(f"timed: {stage}: inf", flush=True)
            pending[:] = STAGES
            call.update(time=now, planned=core.intent.planned)
        return commands

    ControllerCore.run_step = run_timed_step


def main() -> None:
    from mininet_scenarios.network import sandbox
    from mininet_scenarios.network.controller import Controller
    from mininet_scenarios.network.fabric import Fabric
    from mininet_scenarios.network.topology import build_leaf_spine
    from splitcore.text.table import format_table

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--framework", choices=("ryu", "os-ken"), default="ryu")
    parser.add_argument("--seconds", type=int, default=30)
    args = parser.parse_args()
    if not sandbox.is_inside_sandbox():
        with sandbox.start([sys.executable, *sys.argv]) as inner:
            sys.exit(inner.wait())
    file = str(Path(__file__).absolute())
    demands = [{"src": src, "dst": dst, "rate": 1} for src, dst in permutations(range(1, 5), 2)]
    config = {"planner": f"{file}:plan_splits", "demands": demands}
    with (
        Controller(config, framework=args.framework, arguments=[file]) as controller,
        Fabric(build_leaf_spine(4, 3)) as fabric,
    ):
        controller.wait_for_convergence(fabric)
        time.sleep(WARMUP_CALLS)
        offset = len(controller.read_log())
        time.sleep(args.seconds)
        log = controller.read_log()[offset:]
    rows = []
    for stage in STAGES:
        ms = [1000 * float(text) for text in re.findall(rf"timed: {stage}: (\S+)", log)]
        rows.append((stage, str(len(ms)), f"{statistics.median(ms):.0f}", f"{max(ms):.0f}"))
    print(format_table(("stage", "calls", "median ms", "worst ms"), rows))


if __name__ == "__main__":
    main()
elif "controller_app.app" in sys.modules:
    install_timers()
