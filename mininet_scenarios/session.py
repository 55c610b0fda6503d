"""The sandbox's side of `api.Network`: a running fabric and controller that serve method calls."""

import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import IO, Any

from mininet_scenarios.harness.configuration import serialize_link_costs
from mininet_scenarios.network.controller import Controller
from mininet_scenarios.network.fabric import Fabric, SwitchPort
from mininet_scenarios.network.topology import TopologySpec
from splitcore import InputError
from splitcore.text.messages import format_suggestion, quote_value


@dataclass(frozen=True)
class _RunningCommand:
    command: str | Sequence[str]
    process: subprocess.Popen
    output_files: tuple[IO[bytes], IO[bytes]]


class NetworkSession:
    """Create it with `NetworkSession.open`. `api.Network` documents the methods."""

    def __init__(self, fabric: Fabric, controller: Controller) -> None:
        self._fabric = fabric
        self._controller = controller
        self._commands: list[_RunningCommand] = []
        self._link_events: list[dict[str, Any]] = []
        topology = fabric.topology
        self._switches = {topology.get_switch_name(dpid): dpid for dpid in topology.switches}
        self._hosts = {
            topology.get_host_spec(number).name: host
            for number, host in enumerate(fabric.net.hosts, 1)
        }

    @classmethod
    @contextmanager
    def open(
        cls, topology: TopologySpec, config: Mapping[str, Any], framework: str | None
    ) -> Iterator[NetworkSession]:
        """Start the controller and the fabric, and yield once every link and host is known."""
        os.environ["PATH"] += os.pathsep + os.path.dirname(sys.executable)  # for splitctl
        config = {"links": serialize_link_costs(topology), **config}
        with Controller(config, framework=framework) as controller:
            if reason := controller.get_config_error():
                raise InputError(f"config: {reason}")
            # The fabric and its processes end with the sandbox.
            fabric = Fabric(topology)
            controller.wait_for_convergence(fabric, 120)
            yield cls(fabric, controller)

    def get_host_addresses(self) -> dict[str, str]:
        """Return each host's IPv4 address."""
        return {name: host.IP() for name, host in self._hosts.items()}

    def get_datapath_ids(self) -> dict[str, int]:
        """Return each switch's datapath id."""
        return self._switches

    def start_command(self, host: str | None, command: str | Sequence[str]) -> int:
        """Start `command` in the namespace of `host`, and return its index for later calls."""
        arguments = ["sh", "-c", command] if isinstance(command, str) else list(map(str, command))
        if host is not None:
            pid = _look_up(self._hosts, host, "host").pid
            arguments = ["mnexec", "-a", str(pid), *arguments]
        # Unlike pipes, files never block a command whose output is read only at its end.
        stdout, stderr = (tempfile.TemporaryFile() for _ in range(2))  # noqa: SIM115
        try:
            process = subprocess.Popen(
                arguments, stdin=subprocess.DEVNULL, stdout=stdout, stderr=stderr, process_group=0
            )
        except OSError as error:
            raise InputError(f"cannot run {quote_value(arguments[0])}: {error.strerror}") from None
        self._commands.append(_RunningCommand(command, process, (stdout, stderr)))
        return len(self._commands) - 1

    def wait_for_command(
        self, index: int, timeout: float | None, stop_signal: int | None = None
    ) -> subprocess.CompletedProcess[str] | None:
        """Send `stop_signal`, if any, and return the result, or None after `timeout` seconds."""
        running = self._commands[index]
        if stop_signal and running.process.poll() is None:
            with suppress(ProcessLookupError):
                os.killpg(running.process.pid, signal.Signals(stop_signal))
        try:
            status = running.process.wait(timeout)
        except subprocess.TimeoutExpired:
            return None
        stdout, stderr = (
            os.pread(file.fileno(), os.fstat(file.fileno()).st_size, 0).decode(errors="replace")
            for file in running.output_files
        )
        return subprocess.CompletedProcess(running.command, status, stdout, stderr)

    def set_link_state(self, a: str, b: str, state: str, delay: float, index: int) -> None:
        """Set a link to `state`, which is "up", "down" or "silent", after `delay` seconds."""
        port = self._find_port(a, b, index)

        def apply_state() -> None:
            event = {"time": time.time(), "src": a, "dst": b, "state": state}
            if state == "up":
                self._fabric.restore_links(port)
            else:
                self._fabric.cut_links(port, keep_carrier=state == "silent")
            self._link_events.append(event)

        if delay:
            timer = threading.Timer(delay, apply_state)
            timer.daemon = True
            timer.start()
        else:
            apply_state()

    def _find_port(self, a: str, b: str, index: int) -> SwitchPort:
        src, dst = [_look_up(self._switches, str(name), "switch") for name in (a, b)]
        try:
            return self._fabric.get_port(src, dst, index)
        except IndexError:
            suffix = f" with index {index}" if index else ""
            raise InputError(f"there is no link between {a} and {b}{suffix}") from None

    def get_link_events(self) -> list[dict[str, Any]]:
        """Return the cuts and restorations so far."""
        return list(self._link_events)

    def read_link_counters(self) -> list[dict[str, Any]]:
        """Return a record for each direction of each link between switches."""
        name = self._fabric.topology.get_switch_name
        counters = self._fabric.read_counters()
        return [
            {"src": name(port.switch), "dst": name(port.peer), "id": port.id}
            | {"capacity": port.capacity, **vars(counters[port.id])}
            for port in self._fabric.ports.values()
        ]

    def send_request(self, method: str, path: str, body: object) -> Any:
        """Call the controller's HTTP API."""
        return self._controller.send_request(method, path, body)

    def wait_for_confirmed_plan(self, timeout: float) -> dict[str, Any]:
        """Wait until the plan is up to date and installed, and return it."""
        return self._controller.wait_for_confirmed_plan(timeout)


def _look_up[T](nodes: Mapping[str, T], name: str, kind: str) -> T:
    if name not in nodes:
        raise InputError(f"unknown {kind} {quote_value(name)}{format_suggestion(name, nodes)}")
    return nodes[name]
