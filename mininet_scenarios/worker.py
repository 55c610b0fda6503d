"""Both ends of the pipe between ``splitlab`` and its worker process in a sandbox.

User files are read and written by the parent, so the sandbox needs no access to them.
"""

import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import replace
from functools import partial
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from mininet_scenarios.errors import LabError
from mininet_scenarios.experiment import ExperimentRunner
from mininet_scenarios.network import sandbox
from mininet_scenarios.network.system import build_python_command
from mininet_scenarios.reports.directory import ResultWriter
from mininet_scenarios.reports.progress import (
    ProgressCallback,
    ProgressUpdate,
    open_progress_display,
    print_status,
)
from mininet_scenarios.reports.results import ExperimentResult
from splitcore import SplitcoreError
from splitcore.text.messages import format_count

_BACKGROUND = {"start_new_session": True, "stdin": subprocess.DEVNULL, "stdout": 2}


def check_requirements(experiment: ExperimentRunner) -> None:
    """Raise `LabError` if this machine cannot run `experiment`."""
    programs = ["iperf3"] if experiment.options.traffic == "tcp" else []
    if reason := sandbox.find_unmet_requirements(*programs):
        raise LabError(reason)
    if experiment.options.delay and not sandbox.has_netem():
        raise LabError(
            "--delay needs netem, which this kernel lacks; load it by `modprobe sch_netem`, "
            "or leave --delay out"
        )


def run_and_save(
    experiment: ExperimentRunner, command: str, output: Path | None
) -> ExperimentResult:
    """Run `experiment` in a new sandbox, and save its trials in `output` as they finish.

    The sandbox has its own session, so Ctrl-C signals only this process, whose exit ends the
    sandbox.
    """
    writer = output and ResultWriter(output)
    try:
        with open_progress_display() as show_progress:

            def report_progress(progress: ProgressUpdate) -> None:
                show_progress(progress)
                if writer and progress.partial_result:
                    writer.save_result(replace(progress.partial_result, command=command))

            with _start_worker(**_BACKGROUND) as pipe:
                result: ExperimentResult = _call_worker(
                    pipe, experiment.run_setups, report_progress
                )
            return replace(result, command=command)
    except SplitcoreError, KeyboardInterrupt:
        if writer and writer.saved_trial_count:
            print_status(
                f"the data of {format_count(writer.saved_trial_count, 'finished trial')} "
                f"is in {output}"
            )
        raise


def open_shell(experiment: ExperimentRunner, report: ProgressCallback) -> None:
    """Run the Mininet CLI in a new sandbox, which gets the terminal and handles Ctrl-C."""
    previous_handler = signal.signal(signal.SIGINT, lambda *_: None)
    try:
        with _start_worker() as pipe:
            _call_worker(pipe, experiment.open_shell, report)
    finally:
        signal.signal(signal.SIGINT, previous_handler)


@contextmanager
def open_remote_object(
    open_object: Callable[[], AbstractContextManager[object]],
) -> Iterator[Callable[..., Any]]:
    """Enter `open_object()` in a new sandbox. Yield a function that calls its methods by name."""
    lock = threading.Lock()
    with _start_worker(**_BACKGROUND) as pipe:

        def call_method(name: str, *arguments: object) -> Any:
            with lock:
                return _call_worker(pipe, partial(_call_method, name, arguments))

        _call_worker(pipe, partial(_enter_object, open_object))
        yield call_method


@contextmanager
def _start_worker(**options: Any) -> Iterator[Connection]:
    parent_end, child_end = Pipe()
    command = [*build_python_command(__name__), str(child_end.fileno())]
    with parent_end, sandbox.start(command, pass_fds=[child_end.fileno()], **options):
        child_end.close()
        yield parent_end


def _call_worker(
    pipe: Connection, task: Callable[[ProgressCallback], object], report: ProgressCallback = print
) -> Any:
    if pipe.closed:
        raise LabError("the network is closed")
    try:
        pipe.send(task)
        while isinstance(message := pipe.recv(), ProgressUpdate):
            report(message)
    except EOFError, ConnectionError:
        raise LabError("the sandbox ended before the experiment did") from None
    except KeyboardInterrupt:
        pipe.close()  # The pending response would be taken for that of the next call.
        raise
    if isinstance(message, BaseException):
        raise message
    return message


# In the worker: the object of `open_remote_object`, and its context, which ends with the sandbox.
_remote_objects: list[tuple[object, AbstractContextManager[object]]] = []


def _enter_object(open_object: Callable[[], AbstractContextManager[object]], _: object) -> None:
    context = open_object()
    _remote_objects.append((context.__enter__(), context))


def _call_method(name: str, arguments: tuple[object, ...], _: object) -> object:
    return getattr(_remote_objects[-1][0], name)(*arguments)


def main() -> None:
    """Serve tasks on the file descriptor in `sys.argv[1]`, and exit silently when it closes."""
    pipe = Connection(int(sys.argv[1]))
    with suppress(EOFError, ConnectionError):
        while True:
            try:
                pipe.send(pipe.recv()(pipe.send))
            except (SplitcoreError, KeyboardInterrupt) as error:
                pipe.send(error)
