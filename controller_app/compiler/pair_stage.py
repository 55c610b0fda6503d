"""The compiler stage that splits each pair's traffic among its paths."""

from collections.abc import Iterator

from controller_app.compiler.stage import CompilerStage, SwitchContext
from controller_app.model.messages import SwitchFeatures
from controller_app.model.rules import Rule
from controller_app.model.settings import ControllerSettings
from controller_app.model.warnings import Severity, StatusWarning, make_warning


class PairStage(CompilerStage):
    """Gives each pair a flow entry, a SELECT group and a meter on its ingress switch.

    The idle pairs of a large fabric share their groups.
    """

    def compile_rules(self, context: SwitchContext) -> Iterator[Rule]:
        """Yield the rules of the pairs that start at the switch."""
        if context.ingress is None:
            return
        unmetered_count = 0
        for target, entry in context.ingress.pair_entries.items():
            pair_rules = context.pairs.build_rules(target, entry)
            yield from filter(None, pair_rules)
            context.set_ingress_rule_keys(target, [(pair_rules.group or pair_rules.flow).key])
            if entry.grouped and pair_rules.group is None:
                context.count_ungrouped_pair()
            if entry.split and entry.rate_limit is not None and pair_rules.meter is None:
                unmetered_count += 1
        for target, shared_entry in context.ingress.shared_entries.items():
            pair_rules = context.pairs.build_shared_rules(target, shared_entry)
            yield from filter(None, pair_rules)
            if pair_rules.group is None:
                context.count_ungrouped_pair()
        warnings = _get_meter_warnings(
            context.switch, context.features, context.intent.settings, unmetered_count
        )
        context.add_warnings(*warnings)


def _get_meter_warnings(
    switch: int, features: SwitchFeatures, settings: ControllerSettings, unmetered_count: int
) -> Iterator[StatusWarning]:
    if features.max_meter_id and not settings.get_meter_id_range(features.max_meter_id):
        yield (
            make_warning(
                "meter_ids_out_of_range",
                Severity.DEGRADED,
                "switch {subjects} has meter ids up to {max_meter_id} only, so none is used; "
                "lower `meters`",
                [switch],
                max_meter_id=features.max_meter_id,
            )
        )
    if unmetered_count:
        yield (
            make_warning(
                "meters_exhausted",
                Severity.DEGRADED,
                "switch {subjects} has no meter for {pair_count} pairs, so they are not limited",
                [switch],
                pair_count=unmetered_count,
            )
        )
