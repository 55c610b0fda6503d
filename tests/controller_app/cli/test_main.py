import socket
import subprocess
import sys

import pytest

from controller_app.cli.main import main


@pytest.fixture
def closed_port():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{reserved.getsockname()[1]}"


@pytest.mark.parametrize("command", ["status", "plan", "demand", "drain"])
def test_unreachable_controller_is_reported(capsys, closed_port, command):
    assert main([command, "--api", closed_port, "--json"]) == 1
    output = capsys.readouterr()
    assert output.out == ""
    assert f"no controller answers at {closed_port}" in output.err


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("demand 1 2", "demand SRC DST RATE"),
        ("demand 1 2 5 --delete", "demand SRC DST RATE"),
        ("demand 1 2 fast", "rate: 'fast'"),
        ("drain 0xg", "switch: '0xg' is not a datapath id"),
        ("drain 1 --port 2", "drain SWITCH PEER"),
    ],
)
def test_invalid_arguments_are_rejected_before_request(capsys, closed_port, words, named):
    assert main([*words.split(), "--api", closed_port]) == 2
    assert named in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "named"), [("-p 0", "-p: '0'"), ("--config missing.yaml", "missing.yaml")]
)
def test_run_rejects_invalid_settings(tmp_path, monkeypatch, capsys, words, named):
    monkeypatch.chdir(tmp_path)
    # These would change the test's own process.
    for target in "signal.pthread_sigmask", "gc.disable":
        monkeypatch.setattr(target, lambda *_: None)
    assert main(["run", "--framework", "os-ken", "--state", "s", *words.split()]) == 2
    assert named in capsys.readouterr().err


INVALID_FRAMEWORK_ARGUMENTS = {
    "--no-such-option": "--no-such-option",
    "no.such.app": "cannot load the app 'no.such.app'",
    "--ctl-cert missing.pem --ctl-privkey missing.pem": "--ctl-cert",
}
# Does the slow imports once, forks for each command line, and prints each exit status.
FORKING_PROGRAM = """
import gc, os, posix, sys
gc.disable()
from controller_app.cli import launch, main
launch._load_framework("ryu")
import controller_app.app
for index, line in enumerate(sys.argv[1:]):
    if not posix.fork():
        os.dup2(posix.open(f"{index}.log", os.O_WRONLY | os.O_CREAT), 2)
        try:
            sys.exit(main.main(line.split()))
        except SystemExit as exit_request:
            os._exit(exit_request.code)  # without the interpreter's slow shutdown
    print(os.waitstatus_to_exitcode(posix.wait()[1]), flush=True)
"""


def test_run_rejects_invalid_framework_arguments_without_traceback(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        listen = f"127.0.0.1:{free.getsockname()[1]}"
    lines = [f"run --listen {listen} --state s {words}" for words in INVALID_FRAMEWORK_ARGUMENTS]
    command = [sys.executable, "-c", FORKING_PROGRAM, *lines]
    statuses = subprocess.check_output(command, cwd=tmp_path, text=True, timeout=200)
    assert statuses.split() == ["2"] * len(lines)
    for index, named in enumerate(INVALID_FRAMEWORK_ARGUMENTS.values()):
        error = (tmp_path / f"{index}.log").read_text()
        assert named in error
        assert "Traceback" not in error
