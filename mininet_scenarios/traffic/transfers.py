"""TCP flows of given sizes at given times, or after other flows."""

import pickle
import random
import select
import subprocess
from collections.abc import Iterator, Sequence
from itertools import cycle

from mininet_scenarios.errors import LabError
from mininet_scenarios.flows.arrivals import FlowArrival
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.system import build_python_command
from mininet_scenarios.traffic import tcp
from mininet_scenarios.traffic.tcp_flow_generator import (
    SINK_PORT,
    FlowEndpoint,
    FlowRequest,
    FlowResult,
    FlowSpec,
)

_SOURCE_PORTS = range(SINK_PORT + 1, 1 << 16)


class TcpFlowRunner:
    """Starts sending at once, and aborts after `deadline` seconds. Flow endpoints are host numbers.

    The seed selects the source ports. The switches hash only addresses and ports, so with the same
    seed each flow has the same hash slot under every method. Each flow opens a connection, unless
    `persistent` gives each pair of hosts a single one. Then a pair's flows must not overlap.
    """

    def __init__(
        self,
        fabric: Fabric,
        flows: Sequence[FlowArrival[int]],
        deadline: float,
        seed: int,
        persistent: bool = False,
    ) -> None:
        rng = random.Random(seed)
        hosts: dict[int, FlowEndpoint] = {}
        ports: dict[int, Iterator[int]] = {}
        for number in sorted({end for flow in flows for end in (flow.src, flow.dst)}):
            host = fabric.net.hosts[number - 1]
            tcp.reset_tcp_state(host)
            hosts[number] = FlowEndpoint(host.pid, host.IP())
            ports[number] = cycle(rng.sample(_SOURCE_PORTS, len(_SOURCE_PORTS)))
        self.flow_specs = []
        last_ports: dict[tuple[int, int], int] = {}
        for flow in flows:
            pair = flow.src, flow.dst
            if not (persistent and pair in last_ports):
                last_ports[pair] = next(ports[flow.src])
            ends = hosts[flow.src], hosts[flow.dst]
            self.flow_specs.append(
                FlowSpec(flow.start, *ends, last_ports[pair], flow.size, flow.after, persistent)
            )
        self._generator = subprocess.Popen(
            build_python_command("mininet_scenarios.traffic.tcp_flow_generator"),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )
        assert self._generator.stdin and self._generator.stdout
        self._result_pipe = self._generator.stdout
        with self._generator.stdin as request_pipe:
            pickle.dump(
                FlowRequest(self.flow_specs, deadline, tcp.get_congestion_control()), request_pipe
            )

    def wait_until_finished(self, timeout: float) -> bool:
        """Wait up to `timeout` seconds for the last flow, and return whether the trial has
        ended."""
        return bool(select.select([self._result_pipe], [], [], timeout)[0])

    def collect_results(self) -> list[FlowResult]:
        """Wait for the trial to end, and return each flow's result."""
        with self._generator:
            try:
                response: list[FlowResult] | OSError = pickle.load(self._result_pipe)
            except EOFError:
                raise LabError("the traffic source died") from None
        if isinstance(response, OSError):
            raise LabError(f"the traffic source failed: {response.strerror}")
        return response
