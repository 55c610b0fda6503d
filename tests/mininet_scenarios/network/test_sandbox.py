import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from mininet_scenarios.errors import LabError
from mininet_scenarios.network import sandbox
from mininet_scenarios.network.controller import Controller
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.system import run_command
from mininet_scenarios.network.topology import build_leaf_spine
from mininet_scenarios.network.waiting import wait_until
from tests.mininet_scenarios.system_state import snapshot_system_state


def test_missing_program_error_names_package(monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda name, path: None if "ovs" in name else name)
    monkeypatch.setattr(os, "geteuid", lambda: 0)
    reason = sandbox.find_unmet_requirements()
    assert "ovs-vswitchd" in reason
    assert reason.endswith("sudo apt-get install openvswitch-switch")


def test_non_root_start_fails_and_suggests_sudo(monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    with pytest.raises(LabError, match=r"needs root.*sudo"), sandbox.start(["true"]):
        pass


def test_unprivileged_container_error_names_remedy(monkeypatch):
    failed_process = subprocess.CompletedProcess(
        [], 1, b"", b"unshare failed: Operation not permitted\n"
    )
    monkeypatch.setattr(shutil, "which", lambda name, path: name)
    monkeypatch.setattr(os, "geteuid", lambda: 0)
    monkeypatch.setattr(subprocess, "run", lambda *_, **__: failed_process)
    assert "Operation not permitted); a container must" in sandbox.find_unmet_requirements()


@pytest.mark.parametrize("start", [lambda: Fabric(build_leaf_spine(2, 2)), Controller])
def test_fabric_and_controller_require_sandbox(monkeypatch, start):
    monkeypatch.delenv(sandbox.DIRECTORY_VARIABLE, raising=False)
    with pytest.raises(LabError, match="only inside a sandbox"):
        start()


# In the live tests, the test's own sandbox stands for the machine.


@pytest.mark.live
def test_sandbox_sees_tmp_and_persists_only_writes_in_existing_directories():
    run_command(
        "ovs-vsctl", "add-br", "machine", "--", "set", "Bridge", "machine", "datapath_type=netdev"
    )
    project = Path(tempfile.mkdtemp(dir="/tmp"))
    top_level_file = Path(f"{project}.log")
    top_level_file.write_text("mine\n")
    before = snapshot_system_state()
    script = f"""
        echo "bridges: $(ovs-vsctl list-br) $(env -i "$(which ovs-vsctl)" list-br)."
        ovs-vsctl add-br inner -- set Bridge inner datapath_type=netdev
        sleep 1000 &
        cat {top_level_file}; rm -f {top_level_file}; echo theirs > {top_level_file}
        echo kept > result; echo scratch > {project}.new; mktemp > /dev/null
        exit 7
    """
    options = {"cwd": project, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with sandbox.start(["sh", "-c", script], text=True, **options) as process:
        assert process.communicate()[0] == "bridges:  .\nmine\n"
    assert process.returncode == 7
    assert (top_level_file.read_text(), (project / "result").read_text()) == ("mine\n", "kept\n")
    assert snapshot_system_state() == before


@pytest.mark.live
def test_sandbox_exits_when_parent_is_killed():
    before = snapshot_system_state()
    program = (
        "from mininet_scenarios.network import sandbox\n"
        "with sandbox.start(['sh', '-c', 'echo up; sleep 1000']) as process: process.wait()"
    )
    with subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE) as parent:
        assert parent.stdout.readline() == b"up\n"
        assert snapshot_system_state() != before
        parent.send_signal(signal.SIGKILL)
    wait_until(lambda: snapshot_system_state() == before, "the sandbox to go")
