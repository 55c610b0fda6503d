"""Runs a planner in a child process, so that it never blocks the event loop.

This module is also the child's entry point.
"""

import contextlib
import gc
import os
import pickle
import socket
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any, BinaryIO, cast

from controller_app.model.jobs import SolveJob
from controller_app.model.messages import SolveFinished
from controller_app.planning.packed_splits import PackedSplits
from controller_app.planning.planners import select_planner
from controller_app.planning.user_scheduler import UserPlanFinished
from splitcore import SolverError, SplitcoreError

TIMEOUT_DEMANDS = 4096  # above this many demands, the timeout scales proportionally
# Seconds added to the timeout of a user's planner, which is first interrupted in the child.
INTERRUPT_GRACE = 10.0
# Seconds for the child's imports. They do not count towards `solver_timeout`, or a busy machine
# would replace every child before its first job.
START_TIMEOUT = 120.0


def _write_message(stream: BinaryIO, value: object) -> None:
    data = pickle.dumps(value)
    stream.write(len(data).to_bytes(8, "big") + data)
    stream.flush()


def _read_message(stream: BinaryIO) -> Any:
    """Read one pickled message. Raises EOFError or UnpicklingError if the peer has exited."""
    return pickle.loads(stream.read(int.from_bytes(stream.read(8), "big")))


def _spawn_child(descriptor: int) -> subprocess.Popen[bytes]:
    """Start a process that serves requests on the socket `descriptor`."""
    return subprocess.Popen(
        [sys.executable, "-m", __name__, str(descriptor), str(os.getpid())],
        pass_fds=[descriptor],
        stdin=subprocess.DEVNULL,
        cwd=Path(__file__).parents[2],  # so that no file of the user's shadows a module
        # Ctrl-C and SIGHUP are for the controller. In a new session, Linux's autogroups would give
        # the child an equal share of the CPU, regardless of its nice value.
        process_group=0,
    )


class SolverProcess:
    """Starts the child when it is needed, and replaces one that has died or hangs."""

    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None
        self._lock = threading.Lock()

    def start_child(self) -> None:
        """Start the child process, unless it is running already."""
        if self._child and self._child.poll() is None:
            return
        self.stop_child()
        self._socket, child_socket = socket.socketpair()
        self._is_ready = False
        with child_socket:
            self._child = _spawn_child(child_socket.fileno())

    def stop_child(self) -> None:
        """Kill the child process, if there is one, and close the socket to it."""
        child = self._child
        self._child = None
        if child:
            child.kill()
            child.wait()
            self._socket.close()

    def kill_child(self) -> None:
        """Send SIGKILL to the child process, without waiting for it or for a running job."""
        if self._child:
            self._child.kill()

    def solve_job(self, job: SolveJob) -> SolveFinished:
        """Run the job's planner in the child and wait. A SolverError is returned, not raised."""
        event_type = UserPlanFinished if job.user_call else SolveFinished
        try:
            return event_type(self.run_in_child(select_planner(job), job))
        except SolverError as error:
            return event_type(None, str(error))

    def run_in_child[T](self, function: Callable[[SolveJob], T], job: SolveJob) -> T:
        """Call a function of this package in the child. Raises SolverError."""
        timeout = job.settings.solver_timeout * max(1, len(job.demands) / TIMEOUT_DEMANDS)
        name = "planner" if job.user_call else "solver"
        job = replace(job, current=PackedSplits.from_splits(job.current))
        with self._lock:
            try:
                self.start_child()
                if not self._is_ready:
                    self._socket.settimeout(START_TIMEOUT)
                    self._is_ready = bool(self._socket.recv(1))
                self._socket.settimeout(timeout + INTERRUPT_GRACE * bool(job.user_call))
                with self._socket.makefile("rwb") as stream:
                    _write_message(cast(BinaryIO, stream), (function, job))
                    result, error = _read_message(cast(BinaryIO, stream))
                if error is not None:
                    raise SolverError(error)
                return cast(T, result)
            except TimeoutError:
                reason = f"the {name} took longer than solver_timeout ({timeout:g} s)"
                if not self._is_ready:
                    reason = f"the {name} process did not start within {START_TIMEOUT:g} s"
            except OSError, EOFError, pickle.UnpicklingError:
                reason = f"the {name} process died"
            self.stop_child()
            raise SolverError(f"{reason}; it is being replaced")


def _exit_with_parent(parent_pid: int) -> None:
    while os.getppid() == parent_pid:
        time.sleep(0.2)
    os._exit(0)


def _serve_requests(descriptor: int, parent_pid: int) -> None:
    with contextlib.suppress(OSError):
        # For the relative paths in a user's planner. `sys.path` is unaffected.
        os.chdir(f"/proc/{parent_pid}/cwd")
    threading.Thread(target=_exit_with_parent, args=(parent_pid,), daemon=True).start()
    os.nice(5)  # repairs come first
    gc.set_threshold(200_000)  # A job and its plan are many small objects, with no cycles.
    import_module("splitcore.fixed_traffic")  # now, so that the first job does not wait for it
    connection = socket.socket(fileno=descriptor)
    connection.setblocking(True)  # eventlet made it non-blocking
    stream = cast(BinaryIO, connection.makefile("rwb"))
    with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
        connection.sendall(b"\0")  # ready
        while True:
            function, job = _read_message(stream)
            response: tuple[object, str | None]
            try:
                response = function(job), None
            except SplitcoreError as error:
                response = None, str(error)
            except Exception as error:
                traceback.print_exc()
                response = None, f"the solver failed: {error!r}"
            _write_message(stream, response)
    os._exit(0)


if __name__ == "__main__":
    _serve_requests(*map(int, sys.argv[1:]))
