"""Builds the routing topology from the discovered links and the settings."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from controller_app.model.settings import ControllerSettings, find_link_name
from controller_app.model.switch_config import get_rate_limits
from controller_app.model.topology import Arc, NetworkTopology, SwitchPort
from controller_app.topology.discovery import TopologyDiscovery
from controller_app.topology.states import LinkFault, PortState

DOWN_STATES = ("down", "one-way")  # the states in which a direction is given no traffic at all
LINK_STATES = ("up", "drained", "damped", "unwatched", "lossy", "narrow", *DOWN_STATES)


@dataclass(frozen=True)
class LinkDegradation:
    """Why a working direction is degraded."""

    state: str  # lossy or narrow
    avoided: bool
    evidence: str


class LinkFindings(NamedTuple):
    """What link health has measured on one direction."""

    degradation: LinkDegradation | None = None
    rate_limit: float | None = None  # Mb/s


@dataclass(frozen=True)
class LinkStatus:
    """One direction of a link."""

    capacity: float
    source: str  # of the capacity: configured, tc, QoS, measured, port speed or default
    state: str  # one of LINK_STATES
    avoided: bool  # it serves only as a last resort
    degraded: bool = False  # it drops frames, even if `state` gives another reason to avoid it

    @property
    def is_capacity_verified(self) -> bool:
        """Whether the capacity accounts for any shaper on the link."""
        return self.source not in ("measured", "port speed", "default")


def build_link_statuses(
    discovery: TopologyDiscovery,
    settings: ControllerSettings,
    shaper_rates: Mapping[SwitchPort, float],
    findings: Mapping[Arc, LinkFindings],
) -> dict[Arc, LinkStatus]:
    """Return the capacity and the state of each direction of each known link."""
    statuses = {}
    for arc, port in discovery.iter_links():
        name = find_link_name(arc, settings.links)
        degradation, rate_limit = findings.get(arc) or LinkFindings()
        limits = [
            (rate, "QoS")
            for rate in get_rate_limits(settings.switch_configs, arc)
            if rate < (port.info.speed or math.inf)
        ]
        if tc_rate := shaper_rates.get(SwitchPort(arc.src, arc.src_port)):
            limits.append((tc_rate, "tc"))
        sources = (
            (settings.links[name] if name else 0.0, "configured"),
            *sorted(limits),
            (rate_limit or 0.0, "measured"),
            (port.info.speed, "port speed"),
            (settings.default_capacity, "default"),
        )
        capacity, source = next(source for source in sources if source[0])
        state, avoided = _get_link_state(discovery, settings, arc, port)
        degradation = degradation if port.alive else None
        if degradation:
            state = degradation.state if state in ("up", "damped") else state
            avoided |= degradation.avoided
        statuses[arc] = LinkStatus(capacity, source, state, avoided, degradation is not None)
    return statuses


def _get_link_state(
    discovery: TopologyDiscovery, settings: ControllerSettings, arc: Arc, port: PortState
) -> tuple[str, bool]:
    """Return a direction's state, and whether it is avoided.

    Transit traffic must leave a switch, so it is enough to avoid the outgoing arcs of a drained or
    unresponsive one. Traffic to its own hosts then stays in the plan.
    """
    if not port.alive:
        remote = discovery.switches[arc.dst].ports[arc.dst_port]
        return "one-way" if remote.fault is LinkFault.ONE_WAY else "down", False
    if arc.src in settings.drained_switches or find_link_name(arc, settings.drained_links):
        return "drained", True
    if not discovery.switches[arc.src].responsive:
        return "unwatched", True
    if port.damped_until is not None:
        return "damped", True
    return "up" if discovery.switches[arc.dst].responsive else "unwatched", False


def build_topology(
    discovery: TopologyDiscovery, links: Mapping[Arc, LinkStatus]
) -> NetworkTopology:
    """Return the ports' roles, and the arcs that may carry traffic."""
    return NetworkTopology(
        {switch: discovery.get_port_roles(switch) for switch in sorted(discovery.switches)},
        {arc: link.capacity for arc, link in links.items() if link.state not in DOWN_STATES},
        frozenset(arc for arc, link in links.items() if link.avoided),
        frozenset(arc for arc, link in links.items() if link.avoided and link.degraded),
    )
