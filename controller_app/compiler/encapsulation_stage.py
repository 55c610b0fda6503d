"""The compiler stage that classifies a pair's traffic by encapsulations that hide its flows.

Each class gets a copy of the pair's flow entry, whose counter shows why the pair is skewed. The
copies for non-IP frames also make Open vSwitch hash their MAC addresses: its userspace L4 hash is
constant for them, but a packet keeps the first hash that any SELECT group computed.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

from controller_app.compiler.stage import CompilerStage, SwitchContext
from controller_app.model import aliases, ethernet, pipeline
from controller_app.model.rules import (
    FlowAction,
    FlowEntry,
    GroupBucket,
    GroupEntry,
    Rule,
    RuleKey,
    build_match,
)

_IP_TYPES = ethernet.IPV4, ethernet.IPV6
ENCAPSULATIONS = {
    "GRE": [{"eth_type": eth_type, "ip_proto": 47} for eth_type in _IP_TYPES],
    "ESP": [{"eth_type": eth_type, "ip_proto": 50} for eth_type in _IP_TYPES],
    "IP in IP": [{"eth_type": t, "ip_proto": protocol} for t in _IP_TYPES for protocol in (4, 41)],
    "two VLAN tags": [{"eth_type": eth_type} for eth_type in ethernet.VLAN_ETHERTYPES],
    "MPLS": [{"eth_type": 0x8847}],
    "PPPoE": [{"eth_type": 0x8864}],
}


class EncapsulationStage(CompilerStage):
    """Classifies the traffic from each switch to its `targets`."""

    def __init__(self) -> None:
        self.targets: dict[int, frozenset[int]] = {}
        # by switch: the target and the encapsulation of each copy
        self.flow_classes: dict[int, dict[RuleKey, tuple[int, str]]] = defaultdict(dict)
        self._prehash_actions: dict[int, tuple[FlowAction, ...]] = {}

    def set_targets(self, switch: int, targets: frozenset[int]) -> bool:
        """Classify the traffic from `switch` to `targets`. Return True if they have changed."""
        has_changed = targets != self.targets.get(switch, frozenset())
        self.targets[switch] = targets
        return has_changed

    def compile_rules(self, context: SwitchContext) -> Iterator[Rule]:
        """Yield the group that hashes MAC addresses, if the pairs' groups do not."""
        features = context.features
        self._prehash_actions[context.switch] = ()
        needs_prehash = features.ovs and features.openflow == "1.5" and not features.kernel
        if not (needs_prehash and self.targets.get(context.switch)):
            return
        if (group_id := context.pairs.allocate_prehash_group_id()) is not None:
            group = GroupEntry(group_id, (GroupBucket((), 1),), default_hash=True)
            self._prehash_actions[context.switch] = (FlowAction("group", group.id),)
            yield group

    def rewrite_rules(self, switch: int, rules: dict[RuleKey, Rule]) -> dict[RuleKey, Rule]:
        """Add the copies. They are made last, so that they follow every repair of the original."""
        flow_classes = self.flow_classes[switch] = {}
        targets = aliases.index_by_fingerprint(self.targets.get(switch, ()))
        if not targets:
            return rules
        copies: dict[RuleKey, Rule] = {}
        for flow in rules.values():
            if not (isinstance(flow, FlowEntry) and aliases.is_pair_flow(flow) and flow.group):
                continue
            if (target := targets.get(aliases.get_target_fingerprint(flow))) is None:
                continue
            for name, matches in ENCAPSULATIONS.items():
                for fields in matches:
                    prehash = () if "ip_proto" in fields else self._prehash_actions[switch]
                    copy = replace(
                        flow,
                        priority=pipeline.ENCAPSULATED_PAIR.priority,
                        match=build_match(**dict(flow.match), **fields),
                        actions=prehash + flow.actions,
                    )
                    copies[copy.key] = copy
                    flow_classes[copy.key] = target, name
        return rules | copies
