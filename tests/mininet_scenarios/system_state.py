"""A snapshot of system resources, to detect leaks from a lab run."""

import os

from mininet_scenarios.network import sandbox
from mininet_scenarios.network.system import run_command


def snapshot_system_state():
    """Return the processes, interfaces, temporary files and bridges that the caller can see."""
    return {
        "processes": sorted(name for name in os.listdir("/proc") if name.isdigit()),
        "interfaces": sorted(os.listdir("/sys/class/net")),
        "files": sorted([*os.listdir("/tmp"), *os.listdir(sandbox.get_directory())]),
        "bridges": run_command("ovs-vsctl", "list-br"),
    }
