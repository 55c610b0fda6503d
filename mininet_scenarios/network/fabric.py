"""A running Mininet network of Open vSwitch bridges, and its counters."""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mininet.net import Mininet
from mininet.node import OVSSwitch

from mininet_scenarios.network import datapath, sandbox
from mininet_scenarios.network.system import run_command
from mininet_scenarios.network.topology import HostSpec, LinkSpec, TopologySpec
from mininet_scenarios.network.waiting import wait_until

OPENFLOW_PORT = 6653  # the registered port, and the controller's default
GATEWAY_MAC = "02:53:43:00:00:01"  # the controller's, for every subnet
# The traffic generator's IPv4 and IPv6 source addresses, to which a host must not send errors.
GENERATOR_NETWORKS = "10.254.0.0/16", "fd00::ffff:0/112"
_BFD_MAC = "01:80:c2:00:00:0e"  # link-local, so that no host's BFD packet has this destination
_QUEUE_SECONDS = 0.1  # of traffic in a link's queue, so that the queue scales with capacity
_NETEM_PACKET_LIMIT = 1_000_000  # large enough that netem never drops


@dataclass(frozen=True)
class SwitchPort:
    """One end of a link, which identifies the direction from `switch` to `peer`."""

    switch: int
    number: int
    interface: str
    peer: int
    peer_number: int
    capacity: float | None

    @property
    def id(self) -> str:
        """The controller's name for the link that starts here."""
        return f"{self.switch}:{self.number}"

    @property
    def peer_id(self) -> str:
        """The far end as `switch:port`, which is the API's id for the link's other direction."""
        return f"{self.peer}:{self.peer_number}"


@dataclass(frozen=True)
class PortCounters:
    """What the kernel has sent on a port, and what the port's queue has dropped."""

    packets: int
    bytes: int
    dropped: int


class Fabric:
    """Builds a topology in the sandbox. Use it as a context manager, or call `stop`.

    By default host N is hN, with MAC 02:00:00:00:00:N and addresses 10.0.0.N and fd00::N, or in
    rack R of a routed topology 10.R.0.N and fd00:R::N. Its port number follows those of its
    switch's links. The switches are in secure fail mode and retry the connection to `controller`,
    so that may start before or after them; None leaves them unconnected.
    """

    def __init__(
        self,
        topology: TopologySpec,
        *,
        openflow: tuple[str, ...] = ("1.3", "1.5"),
        controller: str | None = f"tcp:127.0.0.1:{OPENFLOW_PORT}",
    ) -> None:
        sandbox.get_directory()
        self.topology = topology
        self.datapath = datapath.detect_datapath_type()
        self.ports: dict[str, SwitchPort] = {}
        self._protocols = ",".join("OpenFlow" + v.replace(".", "") for v in sorted(openflow))
        self._switches: dict[int, OVSSwitch] = {}
        # A switch's ports are not hosts, and must not send router solicitations.
        disable_ipv6_path = Path("/proc/sys/net/ipv6/conf/default/disable_ipv6")
        if disable_ipv6_path.exists():
            disable_ipv6_path.write_text("1")
        Mininet.inited = True  # Mininet.init would change limits of the whole machine.
        self.net = Mininet(controller=None, build=False)
        self._build_network()
        if topology.bfd:
            self.enable_bfd(topology.bfd)
        if controller:
            self.set_controllers(controller)

    def _build_network(self) -> None:
        topology = self.topology
        for index, dpid in enumerate(topology.switches):
            default_name = f"s{dpid}" if dpid < 10**6 else f"sx{index}"  # at most 9 bytes
            self._switches[dpid] = self.net.addSwitch(
                topology.get_switch_name(dpid) if topology.keeps_names else default_name,
                cls=OVSSwitch,
                dpid=f"{dpid:016x}",
                datapath=self.datapath,
                protocols=self._protocols,
                batch=True,
            )
        for link_spec in self.topology.links:
            self._create_link(link_spec)
        for number, dpid in enumerate(self.topology.hosts, 1):
            spec = topology.get_host_spec(number)
            mac = spec.mac or "02:00:" + number.to_bytes(4, "big").hex(":")
            ip = spec.ip or str(topology.get_host_address(number))
            host = self.net.addHost(topology.get_mininet_host_name(number), ip=ip)
            self.net.addLink(host, self._switches[dpid], addr1=mac)
        self.net.start()
        for number, host in enumerate(self.net.hosts, 1):
            # The userspace datapath forwards frames with their checksums still unfilled.
            host.cmd(f"ethtool -K {host.intf()} tx off")
            # Before Linux 6.5 the kernel datapath uses the sender's hash, so disable rehashing.
            host.cmd("echo 0 > /proc/sys/net/core/txrehash")
            address = self.topology.get_host_address(number, ipv6=True)
            host.cmd(f"ip address add {address} dev {host.intf()} nodad")
            if any(spec.ip for spec in topology.host_specs):  # Other subnets are on the same link.
                host.cmd(f"ip route add default dev {host.intf()}")
            self._shape_host_link(host, topology.get_host_spec(number))
            for ipv6 in (False, True) if self.topology.routed else ():
                host.cmd(f"ip route add default via {self.topology.get_gateway(number, ipv6).ip}")
                host.cmd(f"ip route add blackhole {GENERATOR_NETWORKS[ipv6]}")
        # ovs-vswitchd opens its transmit socket on first use, and it must exist to be enlarged.
        dummy_packet = f"in_port=controller packet={bytes(60).hex()} actions=all"
        self.run_ofctl("packet-out", self.topology.switches[0], dummy_packet)
        self._configure_qdiscs(list(self.ports.values()))

    def _shape_host_link(self, host: Any, spec: HostSpec) -> None:
        if spec.capacity:
            script = _build_shaping_script(host.intf().name, spec.capacity)
            run_command("mnexec", "-a", host.pid, "tc", "-batch", "-", stdin=script)
        if spec.reverse_capacity:
            script = _build_shaping_script(host.intf().link.intf2.name, spec.reverse_capacity)
            run_command("tc", "-batch", "-", stdin=script)

    def _create_link(self, link_spec: LinkSpec) -> list[SwitchPort]:
        a, b = self._switches[link_spec.a], self._switches[link_spec.b]
        link = self.net.addLink(a, b)
        port_a, port_b = a.ports[link.intf1], b.ports[link.intf2]
        ends = [
            SwitchPort(
                link_spec.a, port_a, link.intf1.name, link_spec.b, port_b, link_spec.capacity
            ),
            SwitchPort(
                link_spec.b,
                port_b,
                link.intf2.name,
                link_spec.a,
                port_a,
                link_spec.reverse_capacity or link_spec.capacity,
            ),
        ]
        self.ports |= {end.id: end for end in ends}
        return ends

    def _configure_qdiscs(self, ports: list[SwitchPort]) -> None:
        """Limit rates as Mininet's `bw=` does, but with a short queue, which needs no netem.

        Any delay is applied before that queue, so that packets in flight do not occupy it.
        """
        script = []
        parent = "root"
        if delay := round(self.topology.delay * 1e6):
            netem = f"root handle 4: netem delay {delay}us limit {_NETEM_PACKET_LIMIT}"
            script = [f"qdisc replace dev {p.interface} {netem}\n" for p in ports if p.capacity]
            parent = "parent 4:1"
        script += [
            _build_shaping_script(p.interface, p.capacity, parent) for p in ports if p.capacity
        ]
        run_command("tc", "-batch", "-", stdin="".join(script))
        if self.datapath == "user":
            datapath.enlarge_socket_buffers()

    def __enter__(self) -> Fabric:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def stop(self) -> None:
        """Remove the network, so that the sandbox can hold another."""
        group_commands = [
            f"link set {end.name} group 9\n"
            for link in self.net.links
            for end in (link.intf1, link.intf2)
            if not end.node.inNamespace
        ]
        # Deleting a group waits for the kernel once; Mininet would wait once for each link.
        run_command("ip", "-batch", "-", stdin="".join(group_commands) + "link delete group 9\n")
        self.net.links.clear()
        for node in self.net.values():
            node.intfs.clear()
        self.net.stop()

    def set_controllers(
        self, target: str = f"tcp:127.0.0.1:{OPENFLOW_PORT}", *extra_targets: str
    ) -> None:
        """Set the controllers of every switch. A switch retries the connection every second."""
        arguments = []
        for switch in self._switches.values():
            rows = {f"@{switch}_{k}": address for k, address in enumerate((target, *extra_targets))}
            for row, address in rows.items():
                arguments += ["--", f"--id={row}", "create", "Controller", f'target="{address}"']
                arguments += ["max_backoff=1000"]
            arguments += ["--", "set", "Bridge", switch, f"controller={','.join(rows)}"]
        run_command("ovs-vsctl", *arguments)

    def get_switch(self, dpid: int) -> OVSSwitch:
        """Return Mininet's object for the switch with this datapath id."""
        return self._switches[dpid]

    def get_host(self, name: str) -> Any:
        """Return Mininet's host, with its `cmd`, `popen`, `IP` and `MAC`."""
        return self.net[name]

    def get_port(self, src: int, dst: int, index: int = 0) -> SwitchPort:
        """Return the port of `src` towards `dst`; `index` selects among parallel links."""
        return [p for p in self.ports.values() if (p.switch, p.peer) == (src, dst)][index]

    def add_link(self, link_spec: LinkSpec) -> None:
        """Add a link between two switches of the running network."""
        ends = self._create_link(link_spec)
        for end in ends:
            request = ("set", "Interface", end.interface, f"ofport_request={end.number}")
            run_command(
                "ovs-vsctl", "add-port", self.get_switch(end.switch), end.interface, "--", *request
            )
        self._configure_qdiscs(ends)

    def enable_bfd(self, milliseconds: int) -> None:
        """Enable BFD with this interval on both ends of every link, and wait until all sessions are
        up.
        """
        names = [port.interface for port in self.ports.values()]
        options = ["bfd:enable=true", f"bfd:min_tx={milliseconds}", f"bfd:min_rx={milliseconds}"]
        options += f"bfd:bfd_local_dst_mac={_BFD_MAC}", f"bfd:bfd_remote_dst_mac={_BFD_MAC}"
        arguments = [
            argument for name in names for argument in ("--", "set", "Interface", name, *options)
        ]
        run_command("ovs-vsctl", *arguments)
        wait_until(lambda: self.is_bfd_up(milliseconds), "BFD to come up")

    def is_bfd_up(self, milliseconds: int) -> bool:
        """Return whether every BFD session is up at this interval. Sessions start with an interval
        of 1 s.
        """
        output = run_command("ovs-appctl", "bfd/show")
        expected = "Forwarding: true", f"RX Interval: Approx {milliseconds}ms"
        return all(output.count(text) == len(self.ports) for text in expected)

    def cut_links(self, *ports: SwitchPort, keep_carrier: bool = False) -> None:
        """Take links down. With `keep_carrier`, they stay up but drop all packets in both
        directions.
        """
        if keep_carrier:
            lines = [
                _build_queue_command(end.interface, end.capacity, blocked=True)
                for end in self._get_both_ends(ports)
            ]
        else:
            lines = [f"link set {port.interface} down" for port in ports]
        run_command(
            "tc" if keep_carrier else "ip", "-batch", "-", stdin="".join(f"{k}\n" for k in lines)
        )

    def restore_links(self, *ports: SwitchPort) -> None:
        """Undo `cut_links`, with or without `keep_carrier`."""
        ends = self._get_both_ends(ports)
        run_command(
            "tc",
            "-batch",
            "-",
            stdin="".join(f"{_build_queue_command(e.interface, e.capacity)}\n" for e in ends),
        )
        run_command(
            "ip", "-batch", "-", stdin="".join(f"link set {end.interface} up\n" for end in ends)
        )

    def _get_both_ends(self, ports: tuple[SwitchPort, ...]) -> list[SwitchPort]:
        return [end for port in ports for end in (port, self.ports[port.peer_id])]

    def run_ofctl(self, command: str, dpid: int, *arguments: object) -> str:
        """Run ``ovs-ofctl COMMAND SWITCH ARGUMENTS...`` in the switch's newest version."""
        options = ("-O", self._protocols, "--no-names")
        return run_command("ovs-ofctl", *options, command, self.get_switch(dpid), *arguments)

    def clear_switches(self) -> None:
        """Delete all flows, groups and meters, so that the next controller starts from empty
        switches.
        """
        for dpid in self._switches:
            for command in "del-flows", "del-groups", "del-meters":
                self.run_ofctl(command, dpid)

    def get_group_weights(self, dpid: int) -> dict[int, list[int]]:
        """Return the bucket weights of a switch's SELECT groups, from ``dump-groups``."""
        return self._get_bucket_values(dpid, "weight")

    def get_group_ports(self, dpid: int) -> dict[int, list[int]]:
        """Return the output or watch port of each bucket of a switch's SELECT groups."""
        return self._get_bucket_values(dpid, "(?:watch_port|output)")

    def get_backup_ports(self, dpid: int) -> dict[int, int]:
        """Return the backup port of each SELECT group that has a single first hop, by group id."""
        groups = self.run_ofctl("dump-groups", dpid)
        last_ports = dict(re.findall(r"group_id=(\d+),type=ff.*watch_port:(\d+)", groups))
        chains = re.findall(r"group_id=(\d+),type=select.*?[=,]group:(\d+)", groups)
        return {int(group): int(last_ports[failover]) for group, failover in chains}

    def _get_bucket_values(self, dpid: int, name: str) -> dict[int, list[int]]:
        groups = re.findall(r"group_id=(\d+),type=select(.*)", self.run_ofctl("dump-groups", dpid))
        return {
            int(group): [
                int(match[1]) if (match := re.search(rf"{name}:(\d+)", bucket)) else 1
                for bucket in text.split("bucket=")[1:]
            ]
            for group, text in groups
        }

    def read_counters(self) -> dict[str, PortCounters]:
        """Return the kernel's counters for each direction of each link, by link id."""
        sent = _read_tx_counters()
        queues = json.loads(run_command("tc", "-s", "-j", "qdisc", "show"))
        dropped = {queue["dev"]: queue["drops"] for queue in queues if queue["handle"] == "10:"}
        return {
            port.id: PortCounters(*sent[port.interface], dropped.get(port.interface, 0))
            for port in self.ports.values()
        }

    def read_tx_bytes(self) -> dict[str, int]:
        """Return the bytes sent on each link. This is much faster than `read_counters`."""
        sent = _read_tx_counters()
        return {port.id: sent[port.interface][1] for port in self.ports.values()}

    def count_queue_drops(self) -> int:
        """Count the packets that all links' queues have dropped."""
        return sum(counters.dropped for counters in self.read_counters().values())

    def count_meter_drops(self, dpid: int) -> int:
        """Count the packets that a switch's meters have dropped."""
        bands = re.findall(r"^\d+: packet_count:(\d+)", self.run_ofctl("meter-stats", dpid), re.M)
        return sum(map(int, bands))

    def get_capacities(self) -> dict[str, float]:
        """Return the rate of each link that has one."""
        return {port.id: port.capacity for port in self.ports.values() if port.capacity}

    def add_static_arp_entries(self) -> None:
        """Give every host the others' MAC addresses, so that no flow waits for ARP."""
        for host in self.net.hosts:
            entries = "".join(
                f"neighbour replace {other.IP()} lladdr {other.MAC()} dev {host.intf()}\n"
                for other in self.net.hosts
                if other is not host
            )
            run_command("mnexec", "-a", host.pid, "ip", "-batch", "-", stdin=entries)

    def announce_hosts(self) -> None:
        """Have every host send one broadcast frame, from which a controller can learn it."""
        for host in self.net.hosts:
            # An ARP request, for an address that no host has.
            host.cmd(f"ip neighbour flush to 10.255.255.254 dev {host.intf()} nud all")
            host.cmd("echo > /dev/udp/10.255.255.254/9")
            host.cmd(f"ip neighbour delete 10.255.255.254 dev {host.intf()}")

    def find_unreachable_pairs(self, size: int = 1500, ipv6: bool = False) -> list[tuple[str, str]]:
        """Return the pairs of hosts between which an unfragmented ping of `size` bytes fails."""
        command = ["ping", "-c1", "-w3", "-Mdo", f"-s{size - (48 if ipv6 else 28)}"]
        failed = []
        for src in self.net.hosts:
            pings = {
                dst.name: src.popen(
                    [
                        *command,
                        str(self.topology.get_host_address(number, ipv6).ip) if ipv6 else dst.IP(),
                    ]
                )
                for number, dst in enumerate(self.net.hosts, 1)
                if dst is not src
            }
            for name, ping in pings.items():
                ping.communicate()
                if ping.returncode:
                    failed.append((src.name, name))
        return failed


def _read_tx_counters() -> dict[str, tuple[int, int]]:
    """Return the packets and bytes that each interface has sent."""
    lines = Path("/proc/net/dev").read_text().replace(":", " ").splitlines()[2:]
    return {row[0]: (int(row[10]), int(row[9])) for row in map(str.split, lines)}


def _compute_burst_bytes(capacity: float) -> int:
    """Return the HTB burst size in bytes: 20 ms of traffic, to compensate for timer latency."""
    return max(3200, round(0.02 * capacity * 1e6 / 8))


def _build_shaping_script(interface: str, capacity: float, parent: str = "root") -> str:
    """Return the tc commands that limit `interface` to `capacity` Mb/s."""
    burst = _compute_burst_bytes(capacity)
    return (
        f"qdisc replace dev {interface} {parent} handle 5: htb default 1\n"
        f"class add dev {interface} parent 5: classid 5:1 htb rate {capacity * 1e6:.0f}bit"
        f" quantum 1600 burst {burst} cburst {burst}\n"
        f"{_build_queue_command(interface, capacity)}\n"
    )


def _build_queue_command(interface: str, capacity: float | None, blocked: bool = False) -> str:
    """Return the tc command for a port's queue.

    It drops from the head. A drop at the tail is an error to the sender, on which the userspace
    datapath discards the rest of its batch without counting it.
    """
    parent = "parent 5:1" if capacity else "root"
    packets = max(32, round(_QUEUE_SECONDS * capacity * 1e6 / 8000)) if capacity else 1000
    qdisc = "handle 11: pfifo limit 0" if blocked else f"handle 10: pfifo_head_drop limit {packets}"
    return f"qdisc replace dev {interface} {parent} {qdisc}"
