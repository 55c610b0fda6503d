"""Open vSwitch's datapath in the sandbox: its type, socket buffers and drop counters."""

import os
import re
import socket
from contextlib import suppress
from pathlib import Path

from mininet_scenarios.errors import LabError
from mininet_scenarios.network import sandbox
from mininet_scenarios.network.system import call_libc, run_command

# Linux's numbers for two socket options and two system calls. Some CPython builds lack
# `os.pidfd_open`.
SO_SNDBUFFORCE = 32
SO_RCVBUFFORCE = 33
_PIDFD_OPEN = 434
_PIDFD_GETFD = 438


def detect_datapath_type() -> str:
    """Return "kernel" if the kernel module is usable, else "user"."""
    try:
        run_command("ovs-dpctl", "add-dp", "trial")
    except LabError, FileNotFoundError:
        return "user"
    run_command("ovs-dpctl", "del-dp", "trial")
    return "kernel"


def _read_vswitchd_pid() -> int:
    return int((sandbox.get_directory() / "ovs" / "ovs-vswitchd.pid").read_text())


def enlarge_socket_buffers() -> None:
    """Enlarge the packet socket buffers of the sandbox's ovs-vswitchd to hold every link's queue.

    The userspace datapath sends on all ports through one socket, and a packet is charged to it
    until it leaves its link's queue. The default buffer holds about 90 packets, so one full queue
    would drop packets on every other port. The default is system-wide; duplicating the sockets with
    pidfd_getfd (Linux 5.6 or later) changes only this process. If that fails, a scenario fails its
    check that packets are lost only at full links.
    """
    pid = _read_vswitchd_pid()
    with (
        suppress(OSError),
        open(call_libc("syscall", _PIDFD_OPEN, pid, 0), "rb", buffering=0) as process,
    ):
        for fd in os.listdir(f"/proc/{pid}/fd"):
            with suppress(OSError):
                if not os.readlink(f"/proc/{pid}/fd/{fd}").startswith("socket:"):
                    continue
                duplicate_fd = call_libc("syscall", _PIDFD_GETFD, process.fileno(), int(fd), 0)
                with socket.socket(fileno=duplicate_fd) as duplicate_socket:
                    if duplicate_socket.family == socket.AF_PACKET:
                        duplicate_socket.setsockopt(socket.SOL_SOCKET, SO_SNDBUFFORCE, 1 << 28)
                        duplicate_socket.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 20)


def get_cpu_seconds() -> float:
    """Return the CPU time used so far by the forwarding thread of ovs-vswitchd."""
    pid = _read_vswitchd_pid()
    after_name = Path(f"/proc/{pid}/task/{pid}/stat").read_text().rpartition(")")[2].split()
    user, system = map(int, after_name[11:13])
    return (user + system) / os.sysconf("SC_CLK_TCK")


def _dump_packet_sockets() -> str:
    lines = run_command("ss", "--packet", "--memory", "--processes", "--oneline").splitlines()
    return "".join(line for line in lines if "ovs-vswitchd" in line)


def get_backlog() -> int:
    """Estimate the number of packets queued for the userspace datapath, at 2 KiB of memory each."""
    return sum(map(int, re.findall(r"skmem:\(r(\d+)", _dump_packet_sockets()))) // 2048


def count_overruns() -> int:
    """Count the packets dropped so far by socket buffer overruns and lost upcalls."""
    socket_drops = sum(map(int, re.findall(r",d(\d+)\)", _dump_packet_sockets())))
    upcalls = sum(map(int, re.findall(r" lost:(\d+)", run_command("ovs-appctl", "dpctl/show"))))
    return socket_drops + upcalls
