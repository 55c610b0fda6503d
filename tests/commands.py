"""Runs a command's `main` in this process, which saves an interpreter's start-up and imports."""

import io
import re
import shlex
import subprocess
from contextlib import redirect_stderr, redirect_stdout

from splitcore import cli

SHELL_SYNTAX = re.compile(r"[|&;<>()$`*?~{\n]")


def call_main(main, arguments):
    """Return the exit status and the output of `main(arguments)`, as `subprocess.run` would."""
    with redirect_stdout(io.StringIO()) as stdout, redirect_stderr(io.StringIO()) as stderr:
        try:
            status = main(arguments)
        except SystemExit as exit_request:
            status = exit_request.code
    return subprocess.CompletedProcess(arguments, status, stdout.getvalue(), stderr.getvalue())


def run_command_line(command):
    """Run a documented command line. Only a plain `splitcore` command runs without a shell."""
    command = command.replace("\\\n", " ").strip()
    if command.startswith("splitcore ") and not SHELL_SYNTAX.search(command):
        return call_main(cli.main, shlex.split(command, comments=True)[1:])
    shell = ["bash", "-eo", "pipefail", "-c", command]
    return subprocess.run(shell, capture_output=True, text=True)


def assert_command_output(command, expected):
    """Assert that `command` succeeds silently on stderr, and prints `expected` except for times."""
    result = run_command_line(command)
    assert (result.returncode, result.stderr) == (0, ""), command
    if expected:
        seconds = re.compile(r" +(\d+\.\d+ s|time)\b")
        assert seconds.sub("", result.stdout) == seconds.sub("", expected), command
