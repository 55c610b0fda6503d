"""Experiments from Python. The package exports these names; docs/reference/lab-api.md has examples.

The caller stays outside the sandbox, and each method is one call to a worker process inside it.
"""

import argparse
import json
import math
import os
import signal
import subprocess
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from mininet_scenarios import arguments, worker
from mininet_scenarios.errors import LabError
from mininet_scenarios.harness.controller_variants import RESERVED_KEYS
from mininet_scenarios.harness.options import get_flag_name
from mininet_scenarios.harness.planners import resolve_planner
from mininet_scenarios.reports import completion, directory
from mininet_scenarios.session import NetworkSession
from splitcore import InputError
from splitcore.text.messages import log_note

type Command = str | Sequence[str]

_STOP_TIMEOUT = 5.0  # seconds between SIGINT and SIGKILL


class Process:
    """A command that `Network.start_command` started. It ends with the network at the latest."""

    def __init__(self, wait_for_command: Callable[..., Any]) -> None:
        self._wait_for_command = wait_for_command

    def wait(self, timeout: float | None = None) -> subprocess.CompletedProcess[str]:
        """Return the exit status and the output. Raises `LabError` after `timeout` seconds."""
        if (result := self._wait_for_command(timeout)) is None:
            raise LabError(f"timed out after {timeout:g} s waiting for the command")
        return result

    def stop(self) -> subprocess.CompletedProcess[str]:
        """Send SIGINT, then SIGKILL if the command ignores it, and return the result."""
        result = self._wait_for_command(_STOP_TIMEOUT, signal.SIGINT)
        return result or self._wait_for_command(None, signal.SIGKILL)


class Network:
    """A running network and its controller. Create it with `open_network`.

    `hosts` maps each host's name to its IPv4 address, and `switches` each switch's name to its
    datapath id.
    """

    def __init__(self, call: Callable[..., Any]) -> None:
        self._call = call
        self.hosts: dict[str, str] = call("get_host_addresses")
        self.switches: dict[str, int] = call("get_datapath_ids")

    def start_command(self, host: str | None, command: Command) -> Process:
        """Start a shell command line, or a program with its arguments, on `host`.

        With `host` None it runs beside the switches, where `splitctl` and `ovs-ofctl` work.
        """
        index = self._call("start_command", host, command)
        return Process(partial(self._call, "wait_for_command", index))

    def run_command(
        self, host: str | None, command: Command, timeout: float | None = None
    ) -> subprocess.CompletedProcess[str]:
        """Run `command` to its end. After `timeout` seconds, stop it and raise `LabError`."""
        process = self.start_command(host, command)
        try:
            return process.wait(timeout)
        except LabError:
            process.stop()
            raise

    def cut_link(
        self, a: str, b: str, *, delay: float = 0, keep_carrier: bool = False, index: int = 0
    ) -> None:
        """Take the link between two switches down in `delay` seconds, without blocking.

        With `keep_carrier` it stays up and drops every packet. `index` selects a parallel link.
        """
        self._set_link_state(a, b, "silent" if keep_carrier else "down", delay, index)

    def restore_link(self, a: str, b: str, *, delay: float = 0, index: int = 0) -> None:
        """Undo `cut_link` in `delay` seconds, without blocking."""
        self._set_link_state(a, b, "up", delay, index)

    def _set_link_state(self, a: str, b: str, state: str, delay: float, index: int) -> None:
        if not (isinstance(delay, int | float) and 0 <= delay < math.inf):
            raise InputError(f"delay must be a number of seconds >= 0, got {delay!r}")
        self._call("set_link_state", a, b, state, delay, index)

    def get_link_events(self) -> list[dict[str, Any]]:
        """Return the `time` (of `time.time`), `src`, `dst` and `state` of each cut and restore."""
        return list(self._call("get_link_events"))

    def read_link_counters(self) -> list[dict[str, Any]]:
        """Return `src`, `dst`, `id`, `capacity`, and the `packets`, `bytes` and `dropped` so far,
        for each direction of each link between switches.
        """
        return list(self._call("read_link_counters"))

    def send_request(self, method: str, path: str, body: object = None) -> Any:
        """Call the controller's HTTP API, as in `send_request("GET", "/api/v1/status")`."""
        return self._call("send_request", method, path, body)

    def wait_for_plan(self, timeout: float = 60) -> dict[str, Any]:
        """Return the controller's plan, once it is up to date and the switches confirm it."""
        return dict(self._call("wait_for_confirmed_plan", timeout))


@contextmanager
def open_network(
    source: Any, config: Mapping[str, Any] | None = None, **options: Any
) -> Iterator[Network]:
    """Run a network in a new sandbox, under a controller whose configuration is `config`.

    `source` is a Mininet `Topo`, or a scenario or file as for `splitlab shell`, whose flags are the
    `options`. Leaving the context removes the network and all of its processes.
    """
    config = dict(config or {})
    for key in config.keys() & RESERVED_KEYS:
        raise InputError(f"config cannot set {key}, which the lab needs for itself")
    if config.get("planner"):
        config["planner"] = resolve_planner(str(config["planner"]))
    try:
        json.dumps(config)
    except TypeError as error:
        raise InputError(f"config must hold only JSON values: {error}") from None
    experiment = arguments.build_experiment(_parse_options(source, options, measuring=False))
    worker.check_requirements(experiment)
    topology = experiment.setups[0].topology
    for note in experiment.setups[0].notes:
        log_note(note)
    open_session = partial(NetworkSession.open, topology, config, experiment.options.framework)
    with worker.open_remote_object(open_session) as call:
        yield Network(call)


def run_experiment(
    source: Any, *, output: str | os.PathLike[str] | None = None, **options: Any
) -> dict[str, Any]:
    """Do what `splitlab run` does, and return the content of result.json.

    `source` is a Mininet `Topo`, a scenario or a file, and `options` are the flags, as in
    `method=["ecmp", "best"]`. For TCP flows, the key `flows` holds the rows of flows.csv.
    """
    args = _parse_options(source, options, measuring=True)
    experiment = arguments.build_experiment(args)
    output_directory = None if output is None else Path(output)
    if output_directory:
        directory.check_directory(output_directory, arguments.list_input_files(args))
    worker.check_requirements(experiment)
    command = f"run_experiment({experiment.scenario.name!r}, **{options!r})"
    result = worker.run_and_save(experiment, command, output_directory)
    if output_directory:
        directory.write_report(result, output_directory)
    document: dict[str, Any] = json.loads(json.dumps(result.to_dict()))
    if result.flow_trials:
        rows = (row for trial in result.flow_trials for row in completion.iter_flow_rows(trial))
        document["flows"] = [dict(zip(completion.FLOW_COLUMNS, row, strict=True)) for row in rows]
    return document


class _OptionParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(message)


def _parse_options(source: Any, options: Mapping[str, Any], measuring: bool) -> argparse.Namespace:
    """Validate `options` with the command line's parser, so that both accept the same values."""
    command_line = []
    for name, value in options.items():
        flag = get_flag_name(name)
        values = list(value) if isinstance(value, list | tuple) else [value]
        if value is True:
            command_line.append(flag)
        elif name in arguments.REPEATABLE_OPTIONS:
            command_line += [f"{flag}={item}" for item in values]
        elif value is not None and value is not False:
            command_line.append(f"{flag}={('x' if name == 'size' else ',').join(map(str, values))}")
    parser = _OptionParser(conflict_handler="resolve", allow_abbrev=False, add_help=False)
    arguments.add_arguments(parser, measuring)
    args = parser.parse_args(command_line)
    args.file = os.fspath(source) if isinstance(source, os.PathLike) else source
    return args
