"""The parts of a switch's own configuration that OpenFlow does not show, as read from OVSDB."""

from collections.abc import Mapping
from dataclasses import dataclass

from controller_app.model.topology import Arc
from controller_app.model.vlans import ALL_VLANS, PortVlans


@dataclass(frozen=True)
class InterfaceConfig:
    """The configuration of one OpenFlow port. Rates are in Mb/s."""

    vlans: PortVlans = ALL_VLANS
    is_vlan_tunnel: bool = False  # vlan_mode=dot1q-tunnel, for which `vlans` is an access port's
    mtu: int | None = None
    egress_rate: float | None = None  # the QoS limit of the default queue
    ingress_rate: float | None = None  # ingress_policing_rate
    bfd_accepts_hosts: bool = False  # its BFD session also consumes hosts' BFD packets


@dataclass(frozen=True)
class BridgeConfig:
    """The configuration of one bridge."""

    interfaces: Mapping[int, InterfaceConfig]  # by OpenFlow port number
    in_band: bool = False
    is_fail_secure: bool = True
    vlan_limit: int = 1  # the VLAN tags that the switch parses; 0 means as many as it can
    name: str = ""
    duplicate: BridgeConfig | None = None  # another bridge in the database with this datapath id


def get_rate_limits(configs: Mapping[int, BridgeConfig], arc: Arc) -> list[float]:
    """Return the rates, in Mb/s, to which its two switches limit `arc`."""
    source, target = (
        configs[switch].interfaces.get(port) if switch in configs else None
        for switch, port in ((arc.src, arc.src_port), (arc.dst, arc.dst_port))
    )
    rates = source.egress_rate if source else None, target.ingress_rate if target else None
    return [rate for rate in rates if rate]
