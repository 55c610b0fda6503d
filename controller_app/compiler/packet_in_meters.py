"""Meters that limit the rate of packet-ins."""

from collections.abc import Hashable, Iterator
from dataclasses import replace

from controller_app.compiler.id_allocator import IdAllocator
from controller_app.model import pipeline
from controller_app.model.messages import SwitchFeatures
from controller_app.model.rules import FlowEntry, MeterEntry, Rule

PACKET_IN_RATE = 100  # packets a second from each port, for each purpose
# Packet size (500 bytes) assumed for a meter that cannot count packets. More small packets then
# pass, and the controller limits those to PACKET_IN_RATE itself.
KILOBITS_PER_PACKET = 4
_SHARED_METER_KINDS = pipeline.UNICAST_SAMPLE, pipeline.ARP_SAMPLE  # one meter for all ports


def get_meter_owner(flow: FlowEntry) -> Hashable:
    """Return a stable key for `flow`'s meter, so that it keeps its id between compilations."""
    if any(kind.matches_flow(flow) for kind in _SHARED_METER_KINDS):
        return flow.table, None
    return flow.table, dict(flow.match).get("in_port")


def attach_meter(
    meters: IdAllocator, features: SwitchFeatures, seed: int, rate: int, *flows: FlowEntry
) -> Iterator[Rule]:
    """Yield a meter of `rate` packets a second, if an id is free, and `flows`, which share it."""
    meter = meters.allocate_for(get_meter_owner(flows[0]), seed)
    if meter is not None:
        unit = 1 if features.packet_meters else KILOBITS_PER_PACKET
        burst = max(rate, PACKET_IN_RATE) if features.meter_bursts else 0
        yield MeterEntry(meter, rate * unit, burst * unit, features.packet_meters)
    yield from (replace(flow, meter=meter) for flow in flows)
