"""Delivery to host ports, by MAC address and VLAN.

Open vSwitch does not parse a frame again after it pops a tag, which breaks VLAN matches in two
ways. With vlan-limit=1, the next tag stays unparsed. With vlan-limit=2, the cached flow of a frame
with one tag also matches frames with two. A SELECT group makes it recirculate, and so reparse, the
frame. The reparse group has one empty bucket, so it has no other effect.

A frame is recirculated only once per switch. That is enough: DELIVER reparses only frames that
appear untagged, and these then have at most one tag that the switch can parse.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property, lru_cache
from typing import NamedTuple

from controller_app.model import ethernet, pipeline
from controller_app.model.pipeline import FlowKind, PipelineTable
from controller_app.model.rules import (
    POP,
    PUSH,
    VLAN_PRESENT,
    FlowAction,
    FlowEntry,
    GroupBucket,
    GroupEntry,
    Match,
    Rule,
    RuleKey,
    build_match,
)
from controller_app.model.settings import ControllerSettings
from controller_app.model.topology import AttachmentPoint, HostAddress, SwitchPort
from controller_app.model.vlans import ALL_VLANS

# Each new address triggers recompilation of every edge switch, so per-host flow entries are cached.
HOST_CACHE_SIZE = 16384
# A tag that Open vSwitch has not parsed appears as the EtherType of an untagged frame.
_UNPARSED_TAG_MATCHES = [
    build_match(vlan_vid=0, eth_type=tpid) for tpid in ethernet.VLAN_ETHERTYPES
]
UNKNOWN_VLAN_FLOWS = [pipeline.UNKNOWN_VLAN.build_flow(match) for match in _UNPARSED_TAG_MATCHES]
_INNER_TAG_FLOWS = [pipeline.INNER_TAG.build_flow(match) for match in _UNPARSED_TAG_MATCHES]


class _Delivery(NamedTuple):
    """The frames of one VLAN that match `fields`, and the ports by which they leave."""

    kind: FlowKind  # in the OUTPUT table
    vlan: int
    fields: Match
    ports: tuple[int, ...]  # those that send the frame as it is
    untagging_ports: tuple[int, ...]  # those that send it without its tag


def _build_outputs(ports: Iterable[int]) -> tuple[FlowAction, ...]:
    return tuple(FlowAction("output", port) for port in ports)


@lru_cache(maxsize=HOST_CACHE_SIZE)
def _build_delivery_flows(
    delivery: _Delivery, reparse: tuple[FlowAction, ...]
) -> tuple[FlowEntry, ...]:
    """Return the OUTPUT flow entry, after the UNTAGGED_OUTPUT one if some port removes the tag."""
    kind, vlan, fields, ports, untagging_ports = delivery
    match = build_match(vlan_vid=vlan and VLAN_PRESENT | vlan, **dict(fields))
    last_table = None if kind is pipeline.TO_ADDRESS else PipelineTable.SAMPLE
    if not untagging_ports:
        return (kind.build_flow(match, _build_outputs(ports), goto=last_table),)
    # A sample must show the frame's VLAN.
    retag = (PUSH, FlowAction("label", vlan)) if last_table else ()
    untagged = pipeline.UNTAGGED_KINDS[kind].build_flow(
        build_match(vlan_vid=0, metadata=vlan, **dict(fields)),
        (*_build_outputs(untagging_ports), *retag),
        goto=last_table,
        install_after=tuple(flow.key for flow in _INNER_TAG_FLOWS),
    )
    tagged = kind.build_flow(
        match,
        (*_build_outputs(ports), POP, *reparse),
        goto=PipelineTable.UNTAGGED_OUTPUT,
        metadata=vlan,
        install_after=(untagged.key,),
    )
    return untagged, tagged


class DeliveryRuleBuilder:
    """Builds one switch's rules for the tables DELIVER, OUTPUT and UNTAGGED_OUTPUT."""

    def __init__(
        self,
        switch: int,
        host_ports: Iterable[int],
        settings: ControllerSettings,
        attachment_points: Mapping[HostAddress, AttachmentPoint],
        is_ovs: bool,
        allocate_group_id: Callable[[], int],
    ) -> None:
        self._is_ovs = is_ovs
        self._switch = switch
        self._settings = settings
        self._attachment_points = attachment_points
        self._port_vlans = {n: settings.get_port_vlans(SwitchPort(switch, n)) for n in host_ports}
        # A frame enters the fabric only once its source is known, with its VLAN.
        self.uses_vlans = bool(self._port_vlans) and (
            any(vlans != ALL_VLANS for vlans in self._port_vlans.values())
            or any(gateway.vlan for gateway in settings.gateways)
            or any(host_address.vlan for host_address in attachment_points)
        )
        self.reparse = (
            (FlowAction("group", allocate_group_id()),) if is_ovs and self.uses_vlans else ()
        )
        ports = {SwitchPort(switch, number) for number in self._port_vlans}
        self.local_hosts = {
            host_address: attachment_point
            for host_address, attachment_point in attachment_points.items()
            if not ports.isdisjoint(attachment_point.ports)
        }

    def build_common_rules(self) -> Iterator[Rule]:
        """Yield the rules that do not depend on a host: reparsing, and each VLAN's flooding."""
        reparse_keys: tuple[RuleKey, ...] = ()
        if self.reparse:
            yield GroupEntry(self.reparse[0].value, (GroupBucket((), weight=1),))
            reparse_flow = pipeline.REPARSE.build_flow(
                build_match(vlan_vid=0), self.reparse, goto=PipelineTable.OUTPUT
            )
            yield reparse_flow
            reparse_keys = (reparse_flow.key,)
        yield pipeline.NO_REPARSE.build_flow(goto=PipelineTable.OUTPUT, install_after=reparse_keys)
        memberships = self._port_vlans.values()
        if self._is_ovs:
            yield from UNKNOWN_VLAN_FLOWS
        if self._is_ovs and any(vlans.native for vlans in memberships):
            yield from _INNER_TAG_FLOWS
        listed_vlans = {0}.union(*({vlans.native, *(vlans.trunks or ())} for vlans in memberships))
        for vlan in sorted(listed_vlans):
            yield from self._build_flows(pipeline.FLOOD_IN_VLAN, vlan, self._flood_ports)
        yield pipeline.FLOOD_IN_OTHER_VLANS.build_flow(
            build_match(vlan_vid=(VLAN_PRESENT, VLAN_PRESENT)),
            _build_outputs(n for n in self._flood_ports if self._port_vlans[n].trunks is None),
            goto=PipelineTable.SAMPLE,
            # Such a port's native VLAN is listed, and must not leave it tagged.
            install_after=tuple(
                pipeline.FLOOD_IN_VLAN.build_key(build_match(vlan_vid=VLAN_PRESENT | vlans.native))
                for vlans in memberships
                if vlans.native and vlans.trunks is None
            ),
        )

    def build_host_flows(self, host_address: HostAddress) -> Iterator[FlowEntry]:
        """Yield the flow entries that deliver to a local host, and that flood from a bond."""
        mac, vlan = host_address
        unicast_port, ports = self.local_hosts[host_address]
        # Each switch of a bond can deliver, so no frame is lost when the choice changes.
        local_ports = self.get_local_port_numbers((unicast_port, *ports))
        yield from self._build_flows(pipeline.TO_ADDRESS, vlan, local_ports[:1], eth_dst=mac)
        if len(ports) > 1:  # What a bond sends must not come back to it on another of its ports.
            others = [port for port in self._flood_ports if port not in local_ports]
            for bond_vlan, vlan_ports in self._ports_by_mac[mac].items():
                if bond_vlan == vlan or set(vlan_ports) < set(ports):
                    yield from self._build_flows(
                        pipeline.FLOOD_FROM_BOND, bond_vlan, others, eth_src=mac
                    )

    @cached_property
    def _ports_by_mac(self) -> dict[str, dict[int, tuple[SwitchPort, ...]]]:
        """Each address's ports, by VLAN. A bond may have used only some of its ports in a VLAN."""
        ports_by_mac: dict[str, dict[int, tuple[SwitchPort, ...]]] = {}
        for (mac, vlan), (_, ports) in self._attachment_points.items():
            ports_by_mac.setdefault(mac, {})[vlan] = ports
        return ports_by_mac

    def get_local_port_numbers(self, ports: Iterable[SwitchPort]) -> list[int]:
        """Return the numbers of those `ports` that are host ports of this switch."""
        return [n for switch, n in ports if switch == self._switch and n in self._port_vlans]

    def _build_flows(
        self, kind: FlowKind, vlan: int, ports: Iterable[int], **fields: str
    ) -> tuple[FlowEntry, ...]:
        members = [port for port in ports if self._port_vlans[port].allows_vlan(vlan)]
        untagging = tuple(port for port in members if self._port_vlans[port].removes_tag(vlan))
        others = tuple(port for port in members if port not in untagging)
        delivery = _Delivery(kind, vlan, build_match(**fields), others, untagging)
        return _build_delivery_flows(delivery, self.reparse)

    @cached_property
    def _flood_ports(self) -> list[int]:
        """The host ports, except those whose bond receives floods on its primary port.

        A learned bond excludes a port only if all hosts on that port belong to the bond, so a host
        that spoofs another's address cannot cut a port off from floods.
        """
        secondary: set[int] = set()
        primary_ports: dict[tuple[str, int], SwitchPort] = {}
        for host_address, (_, (first, *others)) in self.local_hosts.items():
            numbers = self.get_local_port_numbers(others)
            primary_ports |= {(host_address.mac, number): first for number in numbers}
            if host_address in self._settings.static_hosts:
                secondary.update(numbers)
        needed = {
            number
            for host_address, attachment_point in self.local_hosts.items()
            for number in self.get_local_port_numbers(attachment_point.ports)
            if not (primary_port := primary_ports.get((host_address.mac, number)))
            or not self._settings.port_allows_vlan(primary_port, host_address.vlan)
        }
        secondary |= {number for _, number in primary_ports} - needed
        return [port for port in self._port_vlans if port not in secondary]
