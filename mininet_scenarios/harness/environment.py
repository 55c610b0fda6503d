"""The versions and the hardware that a result was measured with."""

import os
import platform
import re
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

import splitcore
from mininet_scenarios.harness.options import RunOptions
from mininet_scenarios.network.controller import Controller
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.system import run_command
from mininet_scenarios.traffic import tcp


def describe_environment(
    controller: Controller, fabric: Fabric, options: RunOptions
) -> dict[str, str]:
    """Collect the date, the versions and the CPU, under the headings that a report shows."""
    health = controller.get("/healthz")
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    environment = {
        "date": datetime.now(UTC).isoformat(timespec="seconds"),
        "splitcore": splitcore.__version__,
        "framework": f"{health['framework'].replace('ryu', 'Ryu')} {health['framework_version']}",
        "Open vSwitch": run_command("ovs-vswitchd", "--version").splitlines()[0].split()[-1],
        "datapath": "userspace" if fabric.datapath == "user" else "kernel",
        "Mininet": version("mininet"),
        "Python": platform.python_version(),
        "Linux": platform.release(),
        "CPU": f"{len(os.sched_getaffinity(0))} × {model[1] if model else platform.machine()}",
    }
    if options.traffic == "tcp":
        environment["iperf3"] = run_command("iperf3", "--version").split()[1]
    if options.traffic != "udp":
        environment["congestion control"] = tcp.get_congestion_control()
    return environment
