"""A sandbox's init process: it sets up the namespaces, runs one command and reaps orphans.

Only `sandbox.start` runs it, with the arguments PARENT_PIPE_FD COMMAND...
"""

import ctypes
import os
import resource
import signal
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from pathlib import Path

from mininet_scenarios.errors import LabError
from mininet_scenarios.network.sandbox import DIRECTORY_VARIABLE
from mininet_scenarios.network.system import call_libc, run_command

# The flags of mount(2).
_RDONLY = 0x1
_REMOUNT = 0x20
_BIND = 0x1000
_RECURSIVE = 0x4000


def _mount_filesystem(
    source: str | Path, target: str | Path, filesystem_type: str = "", flags: int = 0
) -> None:
    paths = os.fsencode(source), os.fsencode(target)
    call_libc("mount", *paths, filesystem_type.encode(), ctypes.c_ulong(flags), None)


def _mount_private_tmp() -> None:
    """Mount a private /tmp, and bind-mount the existing entries of the host's /tmp into it.

    The checkout, the virtual environment or the user's files may be under /tmp, so directories stay
    writable. Files become read-only, because Mininet's tools write and delete fixed names there.
    """
    original = os.open("/tmp", os.O_RDONLY)
    _mount_filesystem("tmpfs", "/tmp", "tmpfs")
    for entry in Path(f"/proc/self/fd/{original}").iterdir():
        mount_point = Path("/tmp", entry.name)
        with suppress(OSError):  # another process may delete the entry
            if entry.is_symlink():
                mount_point.symlink_to(entry.readlink())
            elif entry.is_dir():
                mount_point.mkdir()
                _mount_filesystem(entry, mount_point, flags=_BIND | _RECURSIVE)
            elif entry.is_file():
                mount_point.touch()
                _mount_filesystem(entry, mount_point, flags=_BIND)
                _mount_filesystem("", mount_point, flags=_BIND | _REMOUNT | _RDONLY)
    os.close(original)


def _start_open_vswitch(ovs_directory: Path) -> None:
    ovs_directory.mkdir()
    for name in ("OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "OVS_SYSCONFDIR"):
        os.environ[name] = str(ovs_directory)
    # A program that drops those variables, as sudo does, must not reach the host's Open vSwitch.
    for default_directory in ("/var/run/openvswitch", "/usr/local/var/run/openvswitch"):
        if os.path.isdir(default_directory):
            _mount_filesystem(ovs_directory, default_directory, flags=_BIND)
    daemon_options = ("--detach", "--pidfile", "--log-file", "-vconsole:off", "-vsyslog:off")
    run_command("ovsdb-tool", "create", ovs_directory / "conf.db")
    run_command(
        "ovsdb-server",
        ovs_directory / "conf.db",
        f"--remote=punix:{ovs_directory}/db.sock",
        "--remote=db:Open_vSwitch,Open_vSwitch,manager_options",  # as ovs-ctl starts it
        "--private-key=db:Open_vSwitch,SSL,private_key",
        "--certificate=db:Open_vSwitch,SSL,certificate",
        "--bootstrap-ca-cert=db:Open_vSwitch,SSL,ca_cert",
        *daemon_options,
    )
    run_command("ovs-vsctl", "--no-wait", "init")
    run_command("ovs-vswitchd", f"unix:{ovs_directory}/db.sock", *daemon_options)


def _set_up_sandbox() -> None:
    _mount_filesystem("sysfs", "/sys", "sysfs")
    _mount_private_tmp()
    private_directory = tempfile.mkdtemp(prefix="splitlab-", dir="/tmp")
    os.environ[DIRECTORY_VARIABLE] = os.environ["TMPDIR"] = private_directory
    # Every Mininet node takes a pseudo-terminal, and every port a socket.
    _, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard_limit, 16384), hard_limit))
    run_command("ip", "link", "set", "lo", "up")
    _start_open_vswitch(Path(private_directory, "ovs"))


def _exit_with_parent(parent_pipe_fd: int) -> None:
    os.read(parent_pipe_fd, 1)
    os._exit(1)


def main() -> int:
    """Return the command's exit status, as a shell would give it."""
    if os.getpid() != 1:
        sys.exit("splitlab: not in a new sandbox")
    parent_pipe_fd = int(sys.argv[1])
    command = sys.argv[2:]
    # The parent and the command handle Ctrl-C.
    interrupted = threading.Event()
    signal.signal(signal.SIGINT, lambda *_: interrupted.set())
    os.set_inheritable(parent_pipe_fd, False)
    threading.Thread(target=_exit_with_parent, args=(parent_pipe_fd,), daemon=True).start()
    try:
        _set_up_sandbox()
        child = subprocess.Popen(command, close_fds=False)
    except (LabError, OSError) as error:
        if not interrupted.is_set():
            print(f"splitlab: cannot set up the sandbox: {error}", file=sys.stderr)
        return 1
    while True:
        pid, status = os.wait()
        if pid == child.pid:
            code = child.returncode = os.waitstatus_to_exitcode(status)
            return code if code >= 0 else 128 - code
