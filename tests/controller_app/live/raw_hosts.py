"""Host ports whose peer interface the test controls, to send and receive raw frames."""

import itertools
import socket
import struct
import time
from collections import Counter
from contextlib import suppress

from mininet_scenarios.errors import LabError
from mininet_scenarios.network.system import run_command
from mininet_scenarios.network.waiting import SLOWNESS, wait_until

BROADCAST = "ff:ff:ff:ff:ff:ff"
TEST_TYPE = b"\x88\xb5"  # the local experimental EtherType
_SOL_PACKET, _AUXDATA, _HAS_TAG, _RCVBUFFORCE = 263, 8, 16, 33
_serial = itertools.count()


def run_ip_batch(*lines):
    run_command("ip", "-batch", "-", stdin="".join(f"{line}\n" for line in lines))


def build_vlan_tag(vlan, priority=0, kind=0x8100):
    return struct.pack("!HH", kind, priority << 13 | vlan)


def build_frame(source, target=BROADCAST, tags=b"", size=60):
    """Return a frame with a unique payload. `size` excludes `tags`."""
    ends = bytes.fromhex((target + source).replace(":", ""))
    return ends + tags + (TEST_TYPE + b"test%d." % next(_serial)).ljust(size - 12, b"\0")


class RawInterface:
    """A packet socket on an interface."""

    def __init__(self, name):
        self.name = name
        self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        self._socket.setsockopt(_SOL_PACKET, _AUXDATA, 1)
        self._socket.setsockopt(socket.SOL_SOCKET, _RCVBUFFORCE, 1 << 22)
        self._socket.bind((name, 3))
        self._socket.setblocking(False)

    def send(self, raw):
        with suppress(OSError):  # Clear the pending error from when the interface was down.
            self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
        self._socket.send(raw)

    def receive_frames(self):
        """Return the received frames, with the VLAN tag that the kernel strips restored."""
        frames = []
        with suppress(OSError):
            while True:
                raw, ((_, _, auxdata),), _, origin = self._socket.recvmsg(10000, 64)
                status, control, kind = struct.unpack("=I12xHH", auxdata)
                if origin[2] != socket.PACKET_OUTGOING:
                    outer = struct.pack("!HH", kind, control) if status & _HAS_TAG else b""
                    frames.append(raw[:12] + outer + raw[12:])
        return frames


class RawHost(RawInterface):
    """A veth pair to port `number` of a switch, as a host that sends only what the test sends."""

    def __init__(self, fabric, switch, number, up=True):
        name, self.switch_interface = f"w{switch}-{number}", f"p{switch}-{number}"
        self.switch, self.number = switch, number
        self.mac = f"02:aa:00:00:{switch % 256:02x}:{number:02x}"
        run_ip_batch(
            f"link add name {name} type veth peer name {self.switch_interface}",
            f"link set dev {self.switch_interface} up",
            f"link set dev {name} {'up' if up else 'down'}",
        )
        super().__init__(name)
        port_options = ("set", "Interface", self.switch_interface, f"ofport_request={number}")
        run_command(
            "ovs-vsctl",
            "add-port",
            fabric.get_switch(switch),
            self.switch_interface,
            "--",
            *port_options,
        )


def _create_device(name, kind, *extra_commands):
    """Create a kernel device and return a socket on it, or None if `kind` is unsupported."""
    try:
        run_ip_batch(f"link add name {name} {kind}")
    except LabError as error:
        assert "Unknown device type" in str(error) or "not supported" in str(error)
        return None
    run_ip_batch(*extra_commands, f"link set dev {name} up")
    return RawInterface(name)


class BondedHost:
    """Sends round-robin on its members, with the kernel's balance-rr bond if available."""

    def __init__(self, *raw_hosts):
        self.name, self.members, self._round_robin = (
            f"b{raw_hosts[0].name}",
            raw_hosts,
            itertools.cycle(raw_hosts),
        )
        self.mac = "02:bb" + raw_hosts[0].mac[5:]
        joins = [
            f"link set dev {w.name} {setting}"
            for w in raw_hosts
            for setting in ("down", "master {}")
        ]
        kind = f"address {self.mac} type bond mode balance-rr miimon 50"
        self._device = _create_device(self.name, kind, *(line.format(self.name) for line in joins))

    def send(self, raw):
        (self._device or next(self._round_robin)).send(raw)

    def receive_frames(self):
        return [
            raw
            for nic in ([self._device] if self._device else self.members)
            for raw in nic.receive_frames()
        ]

    def disable_member(self, raw_host):
        run_ip_batch(f"link set dev {raw_host.switch_interface} down")
        self._round_robin = itertools.cycle(
            [other for other in self.members if other is not raw_host]
        )


class VlanInterface:
    """Sends tagged frames on a `RawHost`, with the kernel's VLAN device if available."""

    def __init__(self, raw_host, vlan):
        self._parent, self._tag = raw_host, build_vlan_tag(vlan)
        self._device = _create_device(
            f"{raw_host.name}.{vlan}", f"link {raw_host.name} type vlan id {vlan}"
        )

    def send(self, raw):
        """Send `raw`, which must already have this VLAN's tag."""
        assert raw[12:16] == self._tag
        if self._device:
            self._device.send(raw[:12] + raw[16:])
        else:
            self._parent.send(raw)


def assert_delivered(sender, frames, receivers, nics):
    """Send `frames`, and assert that each arrives unchanged and once at all `receivers`, and at no
    other of `nics`.
    """
    arrived = {nic: Counter() for nic in (*nics, *receivers)}
    payloads = {raw[raw.index(b"test") :] for raw in frames}

    def poll_all_received():
        for nic, counter in arrived.items():
            counter.update(
                raw for raw in nic.receive_frames() if raw[raw.find(b"test") :] in payloads
            )
        return all(arrived[nic].total() >= len(frames) for nic in receivers)

    for raw in frames:
        sender.send(raw)
        time.sleep(0.002 * SLOWNESS)
    with suppress(LabError):
        wait_until(poll_all_received, "the frames", 3, 0.01)
    time.sleep(0.1 * SLOWNESS)  # allow time for unexpected duplicates
    poll_all_received()
    counts = {nic.name: counter.total() for nic, counter in arrived.items() if counter}
    assert counts == {nic.name: len(frames) for nic in receivers}
    assert all(arrived[nic] == Counter(frames) for nic in receivers)


def get_attachment_points(controller, mac):
    """Return the ports of an address, by VLAN."""
    return {
        host.get("vlan"): {
            (attachment["switch"], attachment["port"]) for attachment in host.get("bond") or [host]
        }
        for host in controller.get("/api/v1/topology")["hosts"]
        if host["mac"] == mac
    }


def find_warnings(controller, substring):
    return [text for text in controller.get("/api/v1/status")["warnings"] if substring in text]


def wait_for_host_ports(controller, *raw_hosts):
    """Wait until these are host ports, and their rules are installed."""

    def has_host_ports():
        switches = controller.get("/api/v1/topology")["switches"]
        ports = {(switch["id"], port) for switch in switches for port in switch["host_ports"]}
        return ports >= {(raw_host.switch, raw_host.number) for raw_host in raw_hosts}

    wait_until(has_host_ports, "the host ports")
    controller.wait_for_confirmed_plan()


def learn_hosts(controller, *raw_hosts, tags=b""):
    """Send a frame from each of `raw_hosts`, and wait until the controller learns its address."""
    wait_for_host_ports(controller, *raw_hosts)
    for raw_host in raw_hosts:
        known_count = len(get_attachment_points(controller, raw_host.mac))
        raw_host.send(build_frame(raw_host.mac, tags=tags))
        wait_until(
            lambda w=raw_host, n=known_count: len(get_attachment_points(controller, w.mac)) > n,
            "the address",
        )
    controller.wait_for_confirmed_plan()
