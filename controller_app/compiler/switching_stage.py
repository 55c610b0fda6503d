"""The compiler stage for Ethernet switching: port roles, known hosts and flooding."""

from collections.abc import Iterator
from functools import cache

from controller_app.compiler.delivery import DeliveryRuleBuilder
from controller_app.compiler.edge import EdgeRuleBuilder
from controller_app.compiler.labels import build_last_hop_flow
from controller_app.compiler.stage import CompilerStage, SwitchContext
from controller_app.model.rules import Rule


class SwitchingStage(CompilerStage):
    """Admits frames, and maps each destination MAC address to its egress switch and port."""

    def compile_rules(self, context: SwitchContext) -> Iterator[Rule]:
        """Yield the port rules, and on an edge switch the host and flood rules."""
        settings = context.intent.settings
        pairs = context.pairs
        switch, roles, features = context.switch, context.roles, context.features
        is_ovs = features.ovs is not None
        delivery = DeliveryRuleBuilder(
            switch, roles.hosts, settings, context.hosts, is_ovs, pairs.allocate_reparse_group_id
        )
        edge = EdgeRuleBuilder(
            switch, roles, settings, context.hosts, pairs.meters, features, delivery
        )
        yield build_last_hop_flow(settings.labels)
        yield from edge.build_port_rules()
        if context.ingress is None:
            return
        yield from delivery.build_common_rules()
        yield from edge.build_host_rules(cache(pairs.get_goto_instructions))
        floods = list(edge.build_flood_rules(context.ingress.tree))
        yield from floods
        tree_keys = [rule.key for rule in floods if rule.path_dependencies]
        context.set_ingress_rule_keys(context.switch, tree_keys)
