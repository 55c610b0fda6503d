"""A private network, mount and PID namespace with its own Open vSwitch.

It needs no cleanup. When its init process exits, the kernel kills the other processes and removes
its interfaces and temporary files. The init process exits when its parent does.
"""

import os
import shutil
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mininet_scenarios.errors import LabError
from mininet_scenarios.network.system import build_python_command

DIRECTORY_VARIABLE = "SPLITLAB_SANDBOX"

_DEBIAN_PACKAGES = {
    "unshare": "util-linux",
    "mnexec": "mininet",
    "ifconfig": "net-tools",
    "ovsdb-tool": "openvswitch-switch",
    "ovsdb-server": "openvswitch-switch",
    "ovs-vswitchd": "openvswitch-switch",
    "ovs-vsctl": "openvswitch-switch",
    "ovs-ofctl": "openvswitch-switch",
    "ip": "iproute2",
    "ss": "iproute2",
    "tc": "iproute2",
    "ethtool": "ethtool",
}
_OPTIONAL_PACKAGES = {"iperf3": "iperf3", "ping": "iputils-ping"}
_UNSHARE = ["unshare", "--net", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"]


def _get_search_path() -> str:
    return os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin"])


def find_unmet_requirements(*extra_programs: str) -> str | None:
    """Return why no sandbox can run here and the remedy, or None. `extra_programs` may name iperf3
    and ping.
    """
    if sys.platform != "linux":
        return "the lab needs Linux network namespaces; run it in a Linux virtual machine"
    needed = _DEBIAN_PACKAGES | {name: _OPTIONAL_PACKAGES[name] for name in extra_programs}
    missing = [name for name in needed if not shutil.which(name, path=_get_search_path())]
    reasons = []
    if missing:
        packages = " ".join(dict.fromkeys(needed[name] for name in missing))
        reasons.append(
            f"the lab cannot find {', '.join(missing)}; "
            f"on Debian or Ubuntu run: sudo apt-get install {packages}"
        )
    if os.geteuid() != 0:
        reasons.append("the lab needs root to make network namespaces; run it with sudo")
    if reasons:
        return "\n".join(reasons)
    probe = subprocess.run(
        [*_UNSHARE, "true"], env={"PATH": _get_search_path()}, capture_output=True
    )
    if probe.returncode:
        return (
            f"this system refuses new namespaces ({os.fsdecode(probe.stderr).strip()}); "
            "a container must be started with --privileged"
        )
    return None


def has_netem() -> bool:
    """Return whether the kernel supports netem, by trying it in a temporary namespace."""
    command = ["unshare", "--net", "tc", "qdisc", "add", "dev", "lo", "root", "netem"]
    return not subprocess.run(
        command, env={"PATH": _get_search_path()}, capture_output=True
    ).returncode


def is_inside_sandbox() -> bool:
    """Whether this process runs in a sandbox."""
    return DIRECTORY_VARIABLE in os.environ


def get_directory() -> Path:
    """Return the private directory of the sandbox that this process must be in."""
    if not is_inside_sandbox():
        raise LabError("a fabric and its controller run only inside a sandbox")
    return Path(os.environ[DIRECTORY_VARIABLE])


@contextmanager
def start(
    command: Sequence[str],
    *,
    env: Mapping[str, str] | None = None,
    pass_fds: Sequence[int] = (),
    **options: Any,
) -> Iterator[subprocess.Popen]:
    """Run `command` in a new sandbox, which is destroyed when the context exits.

    `env` extends the environment and `options` go to `subprocess.Popen`. The yielded process exits
    with the command's status.
    """
    if reason := find_unmet_requirements():
        raise LabError(reason)
    # The kernel closes `write_fd` when this process exits, even by SIGKILL, and the sandbox reads
    # EOF.
    read_fd, write_fd = os.pipe()
    init_command = [*build_python_command("mininet_scenarios.network.sandbox_init"), str(read_fd)]
    try:
        process = subprocess.Popen(
            [*_UNSHARE, *init_command, *command],
            env={**os.environ, "PATH": _get_search_path(), **(env or {})},
            pass_fds=(read_fd, *pass_fds),
            **options,
        )
    except BaseException:
        os.close(write_fd)
        raise
    finally:
        os.close(read_fd)
    with process:
        try:
            yield process
        finally:
            os.close(write_fd)
            process.wait()
