"""Short aliases that identify switches in OpenFlow metadata, which may have few writable bits.

A small datapath id is its own alias. Any other gets an alias from DYNAMIC_ALIASES, and a hash of
the id in the cookie of the pair's flow entry lets a later controller identify the switch.
"""

import hashlib
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from functools import lru_cache

from controller_app.model.pipeline import ENCAPSULATED_PAIR, PAIR_ROUTE
from controller_app.model.rules import FlowEntry, Rule, RuleKey

METADATA_BITS = 12  # few, as a switch may not be able to write all 64
DYNAMIC_ALIASES = range(2048, 4094)  # the upper half of those bits' values, less the two below
VRF_IDS = range(1, 2048)  # not switches: in the DESTINATION table, the VRF of a routed frame
TO_GATEWAY = 4094  # not a switch: in the PAIR table, a frame for the gateway's slow path
TAGGED = 4094  # not a switch: a frame in a VLAN
UNKNOWN = 4095  # not a switch: the alias of a pair flow entry that matches no metadata


@lru_cache(maxsize=8192)
def compute_fingerprint(switch: int) -> int:
    """Return a 48-bit value that uniquely identifies `switch`."""
    if switch < DYNAMIC_ALIASES.start:
        return switch
    digest = hashlib.blake2b(switch.to_bytes(8, "big"), digest_size=6).digest()
    return int.from_bytes(digest, "big") | DYNAMIC_ALIASES.start


def is_pair_flow(flow: FlowEntry) -> bool:
    """Return whether a flow entry is the one that routes a pair."""
    return PAIR_ROUTE.matches_flow(flow)


def get_target_alias(pair_flow: FlowEntry) -> int:
    """Return the alias of the target switch that `pair_flow` matches."""
    return int(dict(pair_flow.match).get("metadata", UNKNOWN))


def get_target_fingerprint(pair_flow: FlowEntry) -> int:
    """A flow entry with no tag matches a small datapath id, which is its own fingerprint."""
    return pair_flow.tag or get_target_alias(pair_flow)


def get_referenced_pair_flows(flows: Collection[FlowEntry]) -> set[RuleKey]:
    """Return the keys of the pair flow entries that some destination flow entry refers to."""
    written_aliases = {
        flow.metadata for flow in flows if flow.match and flow.match[0][0] == "eth_dst"
    }
    return {
        flow.key
        for flow in flows
        if is_pair_flow(flow) and get_target_alias(flow) in written_aliases
    }


def index_by_fingerprint(switches: Iterable[int]) -> dict[int, int]:
    """Index switches by their fingerprints."""
    return {compute_fingerprint(switch): switch for switch in switches}


def sum_pair_octets(
    counters: Mapping[RuleKey, int], installed: Mapping[RuleKey, Rule]
) -> dict[int, int]:
    """Return the counters of the pairs' flow entries, by the fingerprint of their target."""
    octets: dict[int, int] = defaultdict(int)
    for key, count in counters.items():
        flow = installed.get(key)
        if isinstance(flow, FlowEntry) and (
            is_pair_flow(flow) or ENCAPSULATED_PAIR.matches_flow(flow)
        ):
            octets[get_target_fingerprint(flow)] += count
    return octets
