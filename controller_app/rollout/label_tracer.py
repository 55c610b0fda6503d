"""Traces labels through the installed rules, to find broken paths and to recover splits."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace

from controller_app.compiler.local_routes import normalize_weights
from controller_app.compiler.route_decoder import (
    LabelOutput,
    LabelPathDecoder,
    get_flow_outputs,
    iter_label_outputs,
    sum_shared_weights,
    sum_weights_by_output,
)
from controller_app.fast_reroute.failover import is_failover
from controller_app.model import pipeline
from controller_app.model.pipeline import PipelineTable
from controller_app.model.rules import FlowEntry, GroupEntry, LabelBranch, LabelHop, Rule, RuleKey
from controller_app.model.topology import Arc, SwitchPort
from controller_app.reconciler.records import SwitchRecord


def iter_rule_outputs(
    switch: int, rule: Rule, rules: Mapping[RuleKey, Rule]
) -> Iterator[LabelOutput]:
    """Yield each way in which `rule` may send a labelled packet. `rules` has its groups."""
    if isinstance(rule, FlowEntry):
        yield from get_flow_outputs(switch, rule, rules)
    elif isinstance(rule, GroupEntry):
        for bucket in rule.buckets:
            yield from iter_label_outputs(switch, bucket.without_backup.actions)


def is_ingress_rule(rule: Rule) -> bool:
    """Return whether `rule` can select a path or a tree, as opposed to forwarding along one."""
    if isinstance(rule, GroupEntry):
        return not is_failover(rule)
    return isinstance(rule, FlowEntry) and rule.table != PipelineTable.LABEL


class LabelPathTracer:
    """Traces the labels of installed rules. Packets sent to `broken_ports` are dropped."""

    def __init__(
        self,
        switches: Mapping[int, SwitchRecord],
        arcs: Iterable[Arc],
        broken_ports: Collection[SwitchPort] = (),
    ) -> None:
        self._installed = {switch: record.installed for switch, record in switches.items()}
        self._decoder = LabelPathDecoder(self._installed, arcs)
        self._broken_ports = broken_ports
        self._drop_cache: dict[LabelOutput, bool] = {}

    def drops_packets(self, first: LabelOutput) -> bool:
        """Return whether a packet, or a copy of it, is known to reach a broken port."""
        if first not in self._drop_cache:
            self._drop_cache[first] = self._reaches_broken_port(first)
        return self._drop_cache[first]

    def _reaches_broken_port(self, first: LabelOutput) -> bool:
        stack = [first]
        seen = {first}
        while stack:
            output = stack.pop()
            if SwitchPort(output.switch, output.port) in self._broken_ports:
                return True
            new = set(self._decoder.get_next_outputs(output)) - seen
            stack += new
            seen |= new
        return False

    def annotate_rule(self, switch: int, rule: Rule, p: int) -> Rule:
        """Return a pair's group or flow entry with its split, if all its paths can be followed."""
        if isinstance(rule, GroupEntry):
            weights = sum_weights_by_output(switch, rule)
        elif isinstance(rule, FlowEntry) and pipeline.PAIR_ROUTE.matches_flow(rule):
            weights = sum_shared_weights(switch, rule, self._installed[switch])
            weights.update(dict.fromkeys(iter_label_outputs(switch, rule.actions), p))
        else:
            return rule
        paths = {self._decoder.get_path(output): output for output in weights}
        if not paths or not all(paths):
            return rule
        split = tuple((path, weights[output]) for path, output in paths.items())
        if isinstance(rule, GroupEntry) and len(rule.buckets) > len(paths):
            # The buckets are hash slots, or their weights are `precise`.
            scaled = normalize_weights(split, p)
            split = scaled if len(scaled) == len(split) else split
        placeholder_flow = (
            pipeline.LABEL_HOP.build_flow()
        )  # Showing a split takes only the first label of a path.
        path_dependencies = tuple(
            LabelBranch(path[0], LabelHop(path[0].dst, output.label, (), placeholder_flow))
            for path, output in paths.items()
        )
        return replace(rule, split=split, path_dependencies=path_dependencies)
