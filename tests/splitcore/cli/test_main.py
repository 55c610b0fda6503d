"""The command as a process: its streams, signals and exit statuses."""

import io
import os
import pty
import signal
import subprocess
import sys

import pytest

import splitcore
from splitcore.cli import main
from splitcore.errors import SolverError

COMMAND = [sys.executable, "-m", "splitcore"]
FAST_PLAN_ARGS = ["plan", "leaf-spine:3x2", "--method", "ecmp"]


def test_version_and_help(capsys):
    assert main(["--version"]) == 0
    assert capsys.readouterr().out == f"splitcore {splitcore.__version__}\n"
    assert main([]) == 2
    assert "examples:" in capsys.readouterr().err
    assert main(["plan", "--help"]) == 0
    assert "--default-capacity" in capsys.readouterr().out


def test_solver_error_exits_with_status_1(monkeypatch, capsys):
    def raise_solver_error(*_, **__):
        raise SolverError("no plan\x1b")

    monkeypatch.setattr("splitcore.replay.solve", raise_solver_error)
    assert main(FAST_PLAN_ARGS) == 1
    assert capsys.readouterr().err == "error: no plan\\x1b\n"


def test_broken_pipe_exits_silently():
    reader, writer = os.pipe()
    os.close(reader)
    result = subprocess.run([*COMMAND, *FAST_PLAN_ARGS], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (result.returncode, result.stderr) == (141, b"")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_full_disk_exits_with_status_1():
    with open("/dev/full", "w") as full:
        command = ["env", "-u", "PYTHONUNBUFFERED", *COMMAND, "--help"]
        result = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert result.returncode == 1
    assert result.stderr == "error: cannot write the output: No space left on device\n"


def test_non_ascii_names_are_escaped_on_ascii_stdout(tmp_path, monkeypatch):
    (tmp_path / "links.csv").write_text("src,dst,bw\nGenève,Bern,1", encoding="utf-8")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(output := io.BytesIO(), "ascii"))
    assert main(["plan", str(tmp_path / "links.csv"), "--demands", "uniform"]) == 0
    assert rb"Gen\xe8ve" in output.getvalue()


def test_tty_shows_progress_and_sigint_terminates(tmp_path):
    steps = "".join(f"{time},leaf1,leaf2,{time % 7 + 1}\n" for time in range(10_000))
    (tmp_path / "long.csv").write_text("time,src,dst,rate\n" + steps)
    arguments = "plan", "leaf-spine:3x3", "--demands", "long.csv", "-o", "plan.json"
    pty_master, pty_slave = pty.openpty()
    process = subprocess.Popen(
        ["env", "--default-signal=INT", *COMMAND, *arguments],
        cwd=tmp_path,
        stderr=pty_slave,
    )
    os.close(pty_slave)
    output = b""
    try:
        while b"of 10,000" not in output:
            output += os.read(pty_master, 1000)
    finally:
        process.send_signal(signal.SIGINT)
        status = process.wait()
        os.close(pty_master)
    assert status == -signal.SIGINT
    assert os.listdir(tmp_path) == ["long.csv"]
