"""Calls to other programs and to the C library that raise when they fail."""

import ctypes
import os
import shlex
import subprocess
import sys

from mininet_scenarios.errors import LabError

_libc = ctypes.CDLL(None, use_errno=True)


def run_command(*command: object, stdin: str = "") -> str:
    """Run a program, with no shell, and return its standard output."""
    arguments = [str(argument) for argument in command]
    process = subprocess.run(arguments, input=stdin, capture_output=True, text=True)
    if process.returncode:
        raise LabError(f"`{shlex.join(arguments)[:200]}` failed: {process.stderr.strip()}")
    return process.stdout


def build_python_command(module: str) -> list[str]:
    """Return the command that calls a module's `main`.

    With ``python -m``, the user's own ``random.py`` in the working directory, or a clone named
    ``splitcore`` there, would be imported in place of ours.
    """
    path_setup = "import sys; sys.path[:] = filter(None, sys.path)"
    return [sys.executable, "-c", f"{path_setup}; from {module} import main; sys.exit(main())"]


def call_libc(function: str, *arguments: object) -> int:
    """Call a function that returns -1 and sets errno on failure."""
    result: int = getattr(_libc, function)(*arguments)
    if result < 0:
        error_number = ctypes.get_errno()
        raise OSError(error_number, f"{function}: {os.strerror(error_number)}")
    return result
