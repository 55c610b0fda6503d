"""Flow entries with which a switch keeps known hosts' neighbor entries for the gateway alive.

They use only standard set-field actions, so each has its host's addresses as constants.
"""

from functools import lru_cache
from typing import Any

from controller_app.model import pipeline
from controller_app.model.ethernet import ARP, IPV6
from controller_app.model.gateways import GATEWAY_MAC, IpAddress
from controller_app.model.ip_packets import ICMP_PROTOCOLS, NEIGHBOR_SOLICITATION
from controller_app.model.pipeline import PipelineTable
from controller_app.model.rules import CONTROLLER, VLAN_PRESENT, FlowAction, FlowEntry, build_match
from controller_app.model.topology import HostAddress

ARP_REQUEST = 1
ARP_REPLY = 2
_CACHE_SIZE = 32768


def get_vlan_vid(vlan: int) -> int:
    """Return the `vlan_vid` that matches the frames of `vlan`."""
    return VLAN_PRESENT | vlan if vlan else 0


def build_icmpv6_fields(icmp_type: int) -> dict[str, Any]:
    """Return the match fields of an ICMPv6 type."""
    return {"eth_type": IPV6, "ip_proto": ICMP_PROTOCOLS[6], "icmpv6_type": icmp_type}


def build_request_fields(vlan: int, target: IpAddress) -> dict[str, Any]:
    """Return the match fields of ARP requests or neighbor solicitations for `target` in `vlan`."""
    if target.version == 4:
        fields = {"eth_type": ARP, "arp_op": ARP_REQUEST, "arp_tpa": str(target)}
    else:
        fields = build_icmpv6_fields(NEIGHBOR_SOLICITATION)
        fields |= {"icmpv6_code": 0, "ipv6_nd_target": str(target)}
    return fields | {"vlan_vid": get_vlan_vid(vlan)}


def _build_set_fields(**values: Any) -> tuple[FlowAction, ...]:
    return tuple(FlowAction(name, value) for name, value in values.items())


@lru_cache(maxsize=_CACHE_SIZE)
def build_arp_responder(host: HostAddress, ip: IpAddress, gateway: IpAddress) -> FlowEntry:
    """Return the flow entry that turns an ARP request from `host` at `ip` into the reply."""
    fields = build_request_fields(host.vlan, gateway) | {"eth_src": host.mac, "arp_spa": str(ip)}
    actions = _build_set_fields(
        eth_src=GATEWAY_MAC,
        eth_dst=host.mac,
        arp_op=ARP_REPLY,
        arp_sha=GATEWAY_MAC,
        arp_spa=str(gateway),
        arp_tha=host.mac,
        arp_tpa=str(ip),
    )
    return pipeline.NEIGHBOR_RESPONDER.build_flow(
        build_match(**fields), actions, goto=PipelineTable.DELIVER
    )


@lru_cache(maxsize=_CACHE_SIZE)
def build_solicitation_reflector(
    host: HostAddress, port: int, ip: IpAddress, gateway: IpAddress
) -> FlowEntry:
    """Return the flow entry that answers a neighbor solicitation with one for the host's `ip`.

    No standard action can set an advertisement's flags or option type. But a solicitation carries
    its sender's MAC address too, and the receiver caches it (RFC 4861, section 7.2.3). The
    controller gets the original, and also sends an advertisement.
    """
    fields = build_request_fields(host.vlan, gateway) | {"eth_src": host.mac, "in_port": port}
    actions = _build_set_fields(
        eth_src=GATEWAY_MAC,
        eth_dst=host.mac,
        ipv6_src=str(gateway),
        ipv6_dst=str(ip),
        ipv6_nd_target=str(ip),
        ipv6_nd_sll=GATEWAY_MAC,
    )
    return pipeline.NEIGHBOR_RESPONDER.build_flow(
        build_match(**fields),
        (FlowAction("output", CONTROLLER), *actions),
        goto=PipelineTable.DELIVER,
    )
