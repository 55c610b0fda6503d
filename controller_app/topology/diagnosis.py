"""Diagnoses disconnected switches, and links that carry probes but are unusable."""

from collections.abc import Mapping

import networkx as nx

from controller_app.model.names import format_element
from controller_app.model.topology import Arc, SwitchPort
from controller_app.model.warnings import Severity, StatusWarning, make_warning
from controller_app.topology.states import LinkFault, PortState, SwitchState


def format_link_name(*ends: SwitchPort) -> str:
    """Return a link's name, independent of the order of `ends`."""
    return format_element(Arc(*min(ends), *max(ends)))


def find_isolated_switches(switches: Mapping[int, SwitchState]) -> set[int]:
    """Return the disconnected switches that have no path to a connected one.

    If every switch is disconnected, the fault is more likely in the controller. Only switches with
    no link at all are then returned.
    """
    disconnected = {switch for switch, state in switches.items() if not state.connected}
    if not disconnected:
        return disconnected
    graph = nx.Graph()
    for switch in disconnected:
        ports = switches[switch].ports.values()
        graph.add_edges_from(
            (switch, port.peer.switch) for port in ports if port.alive and port.peer
        )
    all_disconnected = len(disconnected) == len(switches)
    reachable = (
        component
        for component in nx.connected_components(graph)
        if all_disconnected or not component <= disconnected
    )
    return disconnected.difference(*reachable)


def diagnose_port(
    port: SwitchPort, local: PortState, remote: PortState, cutoff: float
) -> LinkFault | None:
    """Return why `port` has no link though it receives probes from `remote`.

    Probes received before `cutoff` are ignored.
    """
    if remote.last_probe_origin != port or remote.last_seen < cutoff:
        return LinkFault.ONE_WAY
    return None if local.is_live else LinkFault.NOT_LIVE


def make_fault_warning(fault: LinkFault, port: SwitchPort, origin: SwitchPort) -> StatusWarning:
    """Return the warning for a `fault` of `port`, which receives probes from `origin`."""
    link = Arc(*min(port, origin), *max(port, origin))
    if fault is LinkFault.ONE_WAY:
        return make_warning(
            "link_one_way",
            Severity.DEGRADED,
            "link {subjects} is one-way, so it is not used: nothing that {port} sends "
            "reaches {peer}; check the cable, and any filter on those ports",
            [link],
            port=format_element(port),
            peer=format_element(origin),
        )
    return make_warning(
        "link_not_live",
        Severity.DEGRADED,
        "link {subjects} carries probes, but is not used, as its switch reports that "
        "{port} is not live; if BFD runs on one end only, turn it on at both or at "
        "neither",
        [link],
        port=format_element(port),
    )
