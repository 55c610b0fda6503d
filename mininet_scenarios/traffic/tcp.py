"""Real TCP between hosts, with iperf3."""

import json
import random
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from mininet_scenarios.errors import LabError
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.waiting import wait_until
from mininet_scenarios.traffic.window import MeasurementWindow

MAX_FLOWS = 128  # iperf3's limit
CLIENT_PORT_COUNT = 24000  # The client ports end below the kernel's ephemeral range.
PAYLOAD_BYTES = 1448  # bytes of a full segment, without its headers
FRAME_BYTES = 1514  # bytes of the same segment, with its headers
SLOW_START = 2  # seconds

HostPair = tuple[str, str]


def get_congestion_control() -> str:
    """Return cubic, for comparable results across machines, or the default if cubic is
    unavailable."""
    settings = Path("/proc/sys/net/ipv4")
    if "cubic" in (settings / "tcp_available_congestion_control").read_text():
        return "cubic"
    return (settings / "tcp_congestion_control").read_text().strip()


class TransferResult(NamedTuple):
    """The received rate after the warm-up, and the retransmissions including the warm-up."""

    rate: float
    retransmissions: int


@contextmanager
def open_connections(
    fabric: Fabric,
    rates: Mapping[HostPair, float | None],
    flows: int,
    warm_up: int,
    seconds: float,
    seed: int,
) -> Iterator[Callable[[], list[TransferResult]]]:
    """Open `flows` connections for each host pair, which share its rate; None is unlimited.

    Yield a function that waits for them to finish. Rates count frames, like every other rate.
    """
    rng = random.Random(seed)
    pairs = {5201 + number: pair for number, pair in enumerate(rates)}
    for name in {name for pair in rates for name in pair}:
        reset_tcp_state(fabric.get_host(name))
    with ExitStack() as stack:

        def start_iperf3(host: str, *arguments: object) -> subprocess.Popen:
            command = ["iperf3", "--json", *map(str, arguments)]
            process = stack.enter_context(fabric.get_host(host).popen(command, text=True))
            stack.callback(process.kill)
            return process

        for port, (_, dst) in pairs.items():
            start_iperf3(dst, "--server", "--one-off", "--interval=0", f"--port={port}")
        for port, (_, dst) in pairs.items():
            wait_until(partial(_is_listening, fabric.get_host(dst).pid, port), f"iperf3 on {dst}")
        # Clients' ports decide the hashes. Each pair has a range of its own.
        ranges = rng.sample(range(8000, 8000 + CLIENT_PORT_COUNT, flows + 1), len(pairs))
        clients = {
            (src, dst): start_iperf3(
                src,
                f"--client={fabric.get_host(dst).IP()}",
                f"--port={port}",
                f"--cport={first_port}",
                f"--parallel={flows}",
                f"--bitrate={_compute_bitrate(rates[src, dst], flows)}",
                f"--length={PAYLOAD_BYTES}",
                f"--congestion={get_congestion_control()}",
                f"--omit={warm_up}",
                f"--time={max(1, round(seconds))}",
                "--interval=1",  # The totals leave out the warm-up's retransmissions.
                "--connect-timeout=10000",
            )
            for (port, (src, dst)), first_port in zip(pairs.items(), ranges, strict=True)
        }
        yield lambda: [_read_client_result(pair, client) for pair, client in clients.items()]


def run_transfer(
    fabric: Fabric,
    rates: Mapping[HostPair, float | None],
    flows: int,
    warm_up: int,
    seconds: float,
    seed: int,
) -> tuple[MeasurementWindow, list[TransferResult]]:
    """Run `open_connections` to completion. Return the link loads, and each pair's result."""
    with open_connections(fabric, rates, flows, warm_up, seconds, seed) as wait_for_results:
        time.sleep(warm_up)
        return MeasurementWindow.measure_loads(fabric, seconds), wait_for_results()


def _compute_bitrate(rate: float | None, flows: int) -> int:
    """Return each connection's payload in b/s, where 0 is no limit."""
    return 0 if rate is None else max(1, round(rate * 1e6 / flows * PAYLOAD_BYTES / FRAME_BYTES))


def reset_tcp_state(host: Any) -> None:
    """Disable TIME_WAIT and the TCP metrics cache, and wait for sockets to close, as trials reuse
    ports.
    """
    host.cmd("echo 0 > /proc/sys/net/ipv4/tcp_max_tw_buckets")
    host.cmd("echo 1 > /proc/sys/net/ipv4/tcp_no_metrics_save")
    wait_until(lambda: not _list_tcp_sockets(host.pid), f"the connections of {host} to close", 120)


def _list_tcp_sockets(pid: int) -> list[list[str]]:
    tables = Path(f"/proc/{pid}/net").glob("tcp*")
    return [row.split() for table in tables for row in table.read_text().splitlines()[1:]]


def _is_listening(pid: int, port: int) -> bool:
    return any(row[1].endswith(f":{port:04X}") and row[3] == "0A" for row in _list_tcp_sockets(pid))


def _read_client_result(pair: HostPair, client: subprocess.Popen) -> TransferResult:
    description = f"iperf3 from {pair[0]} to {pair[1]}"
    try:
        output, errors = client.communicate(timeout=60)
        report = json.loads(output)
    except subprocess.TimeoutExpired:
        raise LabError(f"{description} did not finish") from None
    except json.JSONDecodeError:
        raise LabError(f"{description} failed: {errors.strip()}") from None
    if "error" in report:
        raise LabError(f"{description} failed: {report['error']}")
    rate = (
        float(report["end"]["sum_received"]["bits_per_second"]) / 1e6 * FRAME_BYTES / PAYLOAD_BYTES
    )
    return TransferResult(rate, sum(step["sum"]["retransmits"] for step in report["intervals"]))
