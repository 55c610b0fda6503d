"""The command at a terminal: Ctrl-C, and Mininet's prompt."""

import os
import pty
import signal
import subprocess
import sys

import pytest

from tests.mininet_scenarios.scenarios.test_scenarios import SPLITLAB, start_splitlab
from tests.mininet_scenarios.system_state import snapshot_system_state

pytestmark = pytest.mark.live


def test_ctrl_c_leaks_no_resources(tmp_path):
    before = snapshot_system_state()
    options = {"cwd": tmp_path, "stderr": subprocess.PIPE, "start_new_session": True}
    with start_splitlab("run", "asymmetric", "--output=out", **options) as lab:
        assert any("tracing" in line for line in lab.stderr)
        os.killpg(lab.pid, signal.SIGINT)
        assert lab.stderr.read() == "interrupted; the sandbox is gone\n"
    assert lab.returncode == 130
    assert (snapshot_system_state(), os.listdir(tmp_path)) == (before, [])


def test_shell_has_connectivity_and_survives_ctrl_c(tmp_path):
    before = snapshot_system_state()
    pid, terminal = pty.fork()
    if not pid:
        os.execve(sys.executable, [*SPLITLAB, "shell"], os.environ | {"HOME": str(tmp_path)})

    def send_keys(keys, until="mininet> "):
        os.write(terminal, keys.encode())
        text = ""
        while until not in text:
            text += os.read(terminal, 4096).decode(errors="replace")
        return text

    assert "leaf1" in send_keys("")
    send_keys("h1 ping h3\n", until="icmp_seq=1")
    send_keys("\x03")
    assert "0% dropped (6/6 received)" in send_keys("pingall\n")
    assert "weight:8" in send_keys("sh ovs-ofctl -OOpenFlow15 dump-groups s1\n")
    os.write(terminal, b"exit\n")
    assert os.waitpid(pid, 0)[1] == 0
    assert snapshot_system_state() == before
