"""Describes host ports and the hops of a path: capacity, load, drops and errors."""

from collections import defaultdict
from typing import Any

from controller_app.api.health import format_arc
from controller_app.api.snapshot import StateSnapshot
from controller_app.model.names import format_element
from controller_app.model.topology import Arc, HostAddress, SwitchPort
from controller_app.telemetry.port_losses import LossRates

JsonDocument = dict[str, Any]


def build_loss_rates(
    snapshot: StateSnapshot, sender: SwitchPort, *others: SwitchPort
) -> JsonDocument:
    """Return the drops of `sender`, and the errors of it and `others`; null if not measured."""
    if sender not in snapshot.loads:
        return {"drops": None, "errors": None}
    rates = [snapshot.port_losses.get(port, LossRates()) for port in (sender, *others)]
    return {"drops": rates[0].drops, "errors": sum(rate.errors for rate in rates)}


def format_host(snapshot: StateSnapshot, host: HostAddress) -> str:
    """Format the IP addresses, the MAC address and the VLAN of `host`."""
    addresses = ", ".join(map(str, snapshot.host_ips.get(host, ())))
    return f"{addresses} ({host})" if addresses else str(host)


def build_host_ports(snapshot: StateSnapshot, switch: int | None = None) -> list[JsonDocument]:
    """Describe the host ports of `switch`, or of all switches."""
    hosts_by_port = defaultdict(list)
    for host, attachment in snapshot.hosts.items():
        for port in attachment.ports:
            hosts_by_port[port].append(host)
    return [
        {
            "switch": port.switch,
            "port": port.number,
            "name": snapshot.names.substitute_names(format_element(port)),
            "state": view.state,
            "capacity": view.capacity,
            "sent": snapshot.loads.get(port),
            "received": view.received if port in snapshot.loads else None,
            **build_loss_rates(snapshot, port),
            "hosts": [format_host(snapshot, host) for host in hosts_by_port[port]],
        }
        for port, view in sorted(snapshot.host_ports.items())
        if switch in (None, port.switch)
    ]


def _build_hop(
    snapshot: StateSnapshot, name: str, state: str, capacity: float | None, load: float | None
) -> JsonDocument:
    return {
        "name": snapshot.names.substitute_names(name),
        "link": None,
        "state": state,
        "capacity": capacity,
        "load": load,
        "utilisation": load / capacity if capacity and load is not None else None,
    }


def build_link_hop(snapshot: StateSnapshot, arc: Arc) -> JsonDocument:
    """Describe the hop over `arc`."""
    link, port = snapshot.links.get(arc), SwitchPort(arc.src, arc.src_port)
    state, capacity = (link.state, link.capacity) if link else ("down", None)
    hop = _build_hop(snapshot, format_arc(arc), state, capacity, snapshot.loads.get(port))
    return hop | {"link": arc.id} | build_loss_rates(snapshot, port, SwitchPort(*arc[2:]))


def build_host_hop(snapshot: StateSnapshot, port: SwitchPort, is_ingress: bool) -> JsonDocument:
    """Describe the hop from a host into `port`, or from `port` to a host."""
    name = f"host -> {format_element(port)}" if is_ingress else f"{format_element(port)} -> host"
    losses = build_loss_rates(snapshot, port)
    if (view := snapshot.host_ports.get(port)) is None:
        return _build_hop(snapshot, name, "down", None, None) | losses
    load = snapshot.loads.get(port)
    if is_ingress:
        load = None if load is None else view.received
        losses["drops"] = None  # They occur in the host's queue, which no switch counts.
    return _build_hop(snapshot, name, view.state, view.capacity, load) | losses
