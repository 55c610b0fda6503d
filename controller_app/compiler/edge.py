"""Host-facing rules: port admission, host locations and flooding. `delivery` has the outputs.

A host's own VLAN tag stays on its frame, under the label. Only the LABEL table reads a tag as a
label, and only fabric ports lead there.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

from controller_app.compiler.delivery import HOST_CACHE_SIZE, DeliveryRuleBuilder
from controller_app.compiler.id_allocator import IdAllocator
from controller_app.compiler.labels import build_branch_actions
from controller_app.compiler.packet_in_meters import PACKET_IN_RATE, attach_meter
from controller_app.model import ethernet, pipeline
from controller_app.model.aliases import TAGGED
from controller_app.model.ethernet import ARP
from controller_app.model.messages import SwitchFeatures
from controller_app.model.pipeline import PipelineTable
from controller_app.model.rules import (
    CONTROLLER,
    DROP_DOUBLE_TAGGED,
    POP,
    PUSH,
    VLAN_PRESENT,
    FlowAction,
    FlowEntry,
    LabelBranch,
    Rule,
    RuleKey,
    build_match,
)
from controller_app.model.settings import ControllerSettings
from controller_app.model.topology import AttachmentPoint, HostAddress, PortRoles, SwitchPort
from controller_app.model.vlans import ALL_VLANS

UNCLASSIFIED_RATE = 50  # from all the ports of a switch that have no role yet
SAMPLE_RATE = 20  # packet-ins per second for frames flooded because their destination is unknown
LINK_LOCAL = ("01:80:c2:00:00:00", "ff:ff:ff:ff:ff:f0")  # which no bridge may forward
MULTICAST = ("01:00:00:00:00:00", "01:00:00:00:00:00")
UNICAST = ("00:00:00:00:00:00", "01:00:00:00:00:00")
_PRIORITY_TAGGED = 1  # the metadata in SOURCE of a frame whose priority tag was popped

_PUNT = (FlowAction("output", CONTROLLER),)
# Cookie tags. A packet-in from a tagged flow entry is never treated as a host frame to forward.
_CONTROL_TAG = 1
_IDLE_TAG = 2  # also tells a later controller that the port has no role
_LATER_BOND_PORT = 1  # on a source flow entry: another port of the bond came first
_DATABASE_TAG = 3  # tells a later controller that the port's VLANs came from OVSDB
_NO_WEIGHTS_TAG = 4  # tells a later controller that the switch does not follow bucket weights
# Seeds for meter id allocation. Per-port meters count down from the end of the range.
_UNCLASSIFIED_SEED = 0
_SAMPLE_SEED = 1
_PROBES_SEED = -1000

PROBE_FLOW = pipeline.CONTROL_FRAME.build_flow(
    build_match(eth_type=ethernet.LLDP), _PUNT, tag=_CONTROL_TAG
)
_DATA_PROBE_FLOW = pipeline.DATA_PROBE.build_flow(
    build_match(vlan_vid=VLAN_PRESENT | pipeline.DATA_PROBE_LABEL), _PUNT
)
_LACP_FLOW = pipeline.CONTROL_FRAME.build_flow(
    build_match(eth_type=ethernet.SLOW_PROTOCOLS), _PUNT, tag=_CONTROL_TAG
)
_UNCLASSIFIED_FLOW = pipeline.UNCLASSIFIED_FRAME.build_flow(actions=_PUNT)


@lru_cache(maxsize=16384)
def build_fabric_flow(port: int, peer: SwitchPort | None = None) -> FlowEntry:
    """Return the flow entry that accepts labeled frames on `port`. Only fabric ports have it."""
    labelled = build_match(in_port=port, vlan_vid=(VLAN_PRESENT, VLAN_PRESENT))
    # While the peer port is still a host port, a host's VLAN tag would arrive as a label.
    conflicts = ((peer.switch, build_untagged_flow(peer.number).key),) if peer else ()
    return pipeline.LABELLED_FRAME.build_flow(
        labelled, goto=PipelineTable.LABEL, install_after_removal=conflicts
    )


@lru_cache(maxsize=4096)
def build_untagged_flow(port: int) -> FlowEntry:
    """Return the flow entry that lets in a host port's untagged frames."""
    return pipeline.UNTAGGED_FRAME.build_flow(
        build_match(in_port=port, vlan_vid=0), goto=PipelineTable.SOURCE
    )


def _build_priority_tagged_flow(port: int) -> FlowEntry:
    return replace(
        build_untagged_flow(port), match=build_match(in_port=port, vlan_vid=VLAN_PRESENT)
    )


def build_tagged_flow(port: int) -> FlowEntry:
    """Return the flow entry that lets in a host port's other frames, and marks them as tagged."""
    return pipeline.TAGGED_FRAME.build_flow(
        build_match(in_port=port), goto=PipelineTable.SOURCE, metadata=TAGGED
    )


@lru_cache(maxsize=HOST_CACHE_SIZE)
def build_source_flow(
    host_address: HostAddress, port: int, first: bool = True, actions: tuple[FlowAction, ...] = ()
) -> FlowEntry:
    """Return the source flow entry for `host_address` on `port`. `first` marks a bond's primary
    port.
    """
    kind = pipeline.KNOWN_TAGGED_SOURCE if host_address.vlan else pipeline.KNOWN_SOURCE
    fields = build_match(in_port=port, eth_src=host_address.mac, **_build_vlan_match(host_address))
    return kind.build_flow(
        fields, actions, goto=PipelineTable.DESTINATION, tag=0 if first else _LATER_BOND_PORT
    )


@lru_cache(maxsize=HOST_CACHE_SIZE)
def _build_destination_flow(host_address: HostAddress, **instructions: Any) -> FlowEntry:
    kind = pipeline.KNOWN_TAGGED_DESTINATION if host_address.vlan else pipeline.KNOWN_DESTINATION
    return kind.build_flow(
        build_match(eth_dst=host_address.mac, **_build_vlan_match(host_address)), **instructions
    )


def get_admission_keys(host_address: HostAddress, port: int) -> list[RuleKey]:
    """Return the keys of the flow entries that admit frames from `host_address` on `port`."""
    flows = [build_untagged_flow(port), build_source_flow(host_address, port)]
    if host_address.vlan:
        flows += build_tagged_flow(port), _build_priority_tagged_flow(port)
    return [flow.key for flow in flows]


def _build_vlan_match(host_address: HostAddress) -> dict[str, int]:
    return {"vlan_vid": VLAN_PRESENT | host_address.vlan} if host_address.vlan else {}


def decode_port_roles(flows: Iterable[FlowEntry]) -> PortRoles:
    """Read the ports' roles back from a switch's flow entries."""
    ports = [(dict(f.match).get("in_port", 0), f) for f in flows if f.table == PipelineTable.PORT]
    fabric = {port for port, flow in ports if flow.key == build_fabric_flow(port).key}
    untagged = {port for port, flow in ports if flow.key == build_untagged_flow(port).key}
    idle = {port for port, flow in ports if flow.tag == _IDLE_TAG}
    return PortRoles(tuple(untagged - fabric), tuple(fabric), tuple(idle))


def decode_database_ports(flows: Iterable[FlowEntry]) -> set[int]:
    """Return the host ports whose installed flow entries apply VLANs that were read from OVSDB."""
    return {
        dict(flow.match).get("in_port", 0)
        for flow in flows
        if pipeline.UNTAGGED_FRAME.matches_flow(flow) and flow.tag == _DATABASE_TAG
    }


def has_no_weights_tag(flows: Iterable[FlowEntry]) -> bool:
    """Return whether `flows` were compiled for a switch that does not follow bucket weights."""
    return any(pipeline.UNROUTED_PAIR.matches_flow(f) and f.tag == _NO_WEIGHTS_TAG for f in flows)


def decode_source_binding(key: RuleKey) -> tuple[HostAddress, int] | None:
    """Return the host address and port that a source flow entry matches, or None for
    another `key`."""
    if (
        key.number != PipelineTable.SOURCE
        or not {"eth_src", "in_port"} <= (match_fields := dict(key.match)).keys()
    ):
        return None
    return HostAddress(
        match_fields["eth_src"], match_fields.get("vlan_vid", 0) & ~VLAN_PRESENT
    ), match_fields["in_port"]


def get_source_octets(counters: Mapping[RuleKey, int]) -> dict[tuple[HostAddress, int], int]:
    """Return the byte counters of the source flow entries, by host address and port."""
    totals: Counter[tuple[HostAddress, int]] = Counter()
    for key, octets in counters.items():
        if binding := decode_source_binding(key):
            totals[binding] += octets
    return totals


class EdgeRuleBuilder:
    """Builds the host-facing rules of one switch."""

    def __init__(
        self,
        switch: int,
        roles: PortRoles,
        settings: ControllerSettings,
        attachment_points: Mapping[HostAddress, AttachmentPoint],
        meters: IdAllocator,
        features: SwitchFeatures,
        delivery: DeliveryRuleBuilder,
    ) -> None:
        self._switch = switch
        self._roles = roles
        self._settings = settings
        self._attachment_points = attachment_points
        self._attach_meter = partial(attach_meter, meters, features)
        self._features = features
        self._delivery = delivery

    def build_port_rules(self) -> Iterator[Rule]:
        """Yield the rules that give each port its role."""
        roles = self._roles
        yield PROBE_FLOW
        if self._features.ovs is not None:  # Other switches may reject the reserved VLAN id.
            yield _DATA_PROBE_FLOW
        yield from (build_fabric_flow(port, roles.peers.get(port)) for port in roles.fabric)
        inner_tag_flows = self._build_inner_tag_flows()
        yield from inner_tag_flows
        for port in roles.hosts:
            yield from self._build_host_port_rules(port, tuple(f.key for f in inner_tag_flows))
        yield from (
            pipeline.BLOCKED_PORT.build_flow(build_match(in_port=port)) for port in roles.blocked
        )
        yield from self._attach_meter(
            _UNCLASSIFIED_SEED, UNCLASSIFIED_RATE, _UNCLASSIFIED_FLOW, _LACP_FLOW
        )
        for port in roles.hosts + roles.blocked + roles.idle:
            tag = _IDLE_TAG if port in roles.idle else _CONTROL_TAG
            probes = (
                pipeline.METERED_PROBE.build_flow(
                    build_match(in_port=port, eth_type=kind), _PUNT, tag=tag
                )
                for kind in (ethernet.LLDP, ethernet.LOOP_PROBE)
            )
            yield from self._attach_meter(_PROBES_SEED - port, PACKET_IN_RATE, *probes)

    def _build_inner_tag_flows(self) -> list[FlowEntry]:
        """Return the flow entries that drop a frame with a second tag under a priority tag."""
        matches: list[dict[str, Any]] = []
        if self._delivery.uses_vlans:
            matches.append({"vlan_vid": (VLAN_PRESENT, VLAN_PRESENT)})
        if self._roles.hosts and self._features.ovs is not None:
            matches += ({"eth_type": tpid} for tpid in ethernet.VLAN_ETHERTYPES)  # if unparsed
        return [
            pipeline.TAG_UNDER_PRIORITY_TAG.build_flow(build_match(metadata=_PRIORITY_TAGGED, **m))
            for m in matches
        ]

    def _build_host_port_rules(
        self, port: int, inner_tag_keys: tuple[RuleKey, ...]
    ) -> Iterator[Rule]:
        """Yield the admission rules of `port`. A frame from an unknown source goes only to the
        controller.

        The controller reinjects it after learning the address, so even an undiscovered link causes
        no broadcast storm. It learns no address in a VLAN that the port does not carry.
        """
        port_id = SwitchPort(self._switch, port)
        vlans = self._settings.get_port_vlans(port_id)
        unknown = pipeline.UNKNOWN_SOURCE.build_flow(build_match(in_port=port), _PUNT)
        unknown_tagged = pipeline.UNKNOWN_TAGGED_SOURCE.build_flow(
            build_match(in_port=port, metadata=TAGGED), _PUNT
        )
        untagged = build_untagged_flow(port)
        if vlans != ALL_VLANS and not self._settings.has_declared_vlans(port_id):
            untagged = replace(untagged, tag=_DATABASE_TAG)
        priority_tagged = _build_priority_tagged_flow(port)
        tagged = replace(build_tagged_flow(port), install_after=(unknown_tagged.key,))
        if vlans.native:
            set_vlan = FlowAction("label", vlans.native)
            as_tagged: dict[str, Any] = {"metadata": TAGGED, "install_after": tagged.install_after}
            yield replace(untagged, actions=(PUSH, set_vlan), **as_tagged)
            yield replace(priority_tagged, actions=(set_vlan,), **as_tagged)
        else:
            yield untagged
            yield replace(
                priority_tagged,
                actions=(POP, *self._delivery.reparse),
                metadata=_PRIORITY_TAGGED,
                install_after=inner_tag_keys,
            )
        # Each port has meters of its own, so that a noisy host starves nobody else.
        yield from self._attach_meter(-port, PACKET_IN_RATE, unknown, unknown_tagged)
        yield replace(tagged, goto=None, metadata=None) if vlans.is_access else tagged

    def build_host_rules(self, get_instructions: Callable[[int], dict[str, Any]]) -> Iterator[Rule]:
        """Yield the rules for known hosts. `get_instructions` returns the instructions to reach a
        switch.

        The rules are installed in this order: grouped by host, oldest host first. A stream of new
        addresses therefore cannot leave earlier hosts partly installed.
        """
        yield pipeline.LINK_LOCAL.build_flow(build_match(eth_dst=LINK_LOCAL))
        delivery = self._delivery
        # If Open vSwitch has parsed two tags, pushing a label silently removes the inner one.
        config = self._settings.switch_configs.get(self._switch)
        tag_check = (DROP_DOUBLE_TAGGED,) if config and config.vlan_limit != 1 else ()
        for host_address, (unicast_port, ports) in self._attachment_points.items():
            is_local = host_address in delivery.local_hosts
            if is_local:
                yield from delivery.build_host_flows(host_address)
            instructions = (
                {"goto": PipelineTable.DELIVER}
                if unicast_port.switch == self._switch
                else get_instructions(unicast_port.switch)
            )
            if tag_check and host_address.vlan and unicast_port.switch != self._switch:
                # A cached flow may have skipped the check in SOURCE, and the pair's group would
                # then parse both tags. Recirculating here keeps the group from doing so.
                instructions = instructions | {"actions": (*delivery.reparse, *tag_check)}
            yield _build_destination_flow(host_address, **instructions)
            for number in delivery.get_local_port_numbers(ports) if is_local else ():
                is_first = SwitchPort(self._switch, number) == ports[0]
                actions = tag_check if host_address.vlan else ()
                yield build_source_flow(host_address, number, is_first, actions)

    def build_flood_rules(self, tree: tuple[LabelBranch, ...]) -> Iterator[Rule]:
        """Yield the rules that flood multicast, and frames whose destination is unknown or has no
        route yet.
        """
        tree_actions = (PUSH, *build_branch_actions(tree), POP) if tree else ()
        for kind, match in (
            (pipeline.UNROUTED_PAIR, ()),
            (pipeline.MULTICAST, build_match(eth_dst=MULTICAST)),
            (pipeline.UNKNOWN_DESTINATION, ()),
            (pipeline.UNKNOWN_TAGGED_DESTINATION, build_match(metadata=TAGGED)),
        ):
            is_tagged = kind is pipeline.UNROUTED_PAIR and not self._features.supports_weights
            yield kind.build_flow(
                match,
                tree_actions,
                goto=PipelineTable.DELIVER,
                tag=_NO_WEIGHTS_TAG if is_tagged else 0,
                path_dependencies=tree,
            )
        samples = [
            pipeline.UNICAST_SAMPLE.build_flow(build_match(in_port=port, eth_dst=UNICAST), _PUNT)
            for port in self._roles.hosts
        ]
        samples += [
            pipeline.ARP_SAMPLE.build_flow(build_match(in_port=port, eth_type=ARP), _PUNT)
            for port in self._roles.hosts
        ]
        rules = list(self._attach_meter(_SAMPLE_SEED, SAMPLE_RATE, *samples)) if samples else []
        # Without a meter there are no samples, as they could swamp the controller.
        if len(rules) > len(samples):
            yield from rules
