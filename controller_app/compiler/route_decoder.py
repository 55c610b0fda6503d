"""Decodes routes from the rules installed on the switches."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from controller_app.compiler.labels import make_label_key
from controller_app.compiler.local_routes import normalize_weights
from controller_app.model import aliases
from controller_app.model.jobs import SolveJob
from controller_app.model.rules import (
    POP,
    FlowAction,
    FlowEntry,
    GroupEntry,
    GroupType,
    Rule,
    RuleKey,
    make_group_key,
)
from controller_app.model.topology import Arc, Pair, Path, Split


class LabelOutput(NamedTuple):
    """An output of a packet on `port` of `switch` with `label`."""

    switch: int
    port: int
    label: int


def iter_label_outputs(switch: int, actions: Iterable[FlowAction]) -> Iterator[LabelOutput]:
    """Yield each labelled copy of a packet that a flow entry's or a bucket's actions send."""
    label = None
    for kind, value in actions:
        if kind == "label":
            label = value
        elif kind == "output" and label is not None:
            yield LabelOutput(switch, value, label)


def sum_shared_weights(
    switch: int, flow: FlowEntry, rules: Mapping[RuleKey, Rule]
) -> Counter[LabelOutput]:
    """Return the weight of each output of `flow`, if it sets a label and then uses a shared group.

    Only the first bucket of a failover group counts.
    """
    match flow.actions:
        case [*_, ("label", int(label)), ("group", int(group_id))]:
            group = rules.get(make_group_key(group_id))
            if isinstance(group, GroupEntry) and group.is_shared:
                buckets = group.buckets if group.type == GroupType.SELECT else group.buckets[:1]
                return Counter(
                    {LabelOutput(switch, b.port or 0, label): b.weight or 1 for b in buckets}
                )
    return Counter()


def get_flow_outputs(
    switch: int, flow: FlowEntry, rules: Mapping[RuleKey, Rule]
) -> list[LabelOutput]:
    """Return the labelled outputs of `flow`, including those through a shared group in `rules`."""
    return [*iter_label_outputs(switch, flow.actions), *sum_shared_weights(switch, flow, rules)]


class LabelPathDecoder:
    """Follows labels through each switch's `rules`, as far as the `arcs` between them are known."""

    def __init__(self, rules: Mapping[int, Mapping[RuleKey, Rule]], arcs: Iterable[Arc]) -> None:
        self._rules = rules
        self._arc_by_port = {(arc.src, arc.src_port): arc for arc in arcs}
        self._paths: dict[LabelOutput, Path] = {}

    def _lookup_next_hop(self, output: LabelOutput) -> tuple[Arc, FlowEntry] | None:
        """Return the arc that `output` crosses, and the next switch's flow entry for its label."""
        arc = self._arc_by_port.get((output.switch, output.port))
        flow = self._rules.get(arc.dst, {}).get(make_label_key(output.label)) if arc else None
        return (arc, flow) if arc and isinstance(flow, FlowEntry) else None

    def get_next_outputs(self, output: LabelOutput) -> list[LabelOutput]:
        """Return the outputs that follow `output` at the next switch."""
        if next_hop := self._lookup_next_hop(output):
            arc, flow = next_hop
            return get_flow_outputs(arc.dst, flow, self._rules[arc.dst])
        return []

    def get_path(self, first: LabelOutput) -> Path:
        """Return the unique path from the output `first` to delivery, or () if there is none."""
        if first not in self._paths:
            self._paths[first] = self._trace_path(first)
        return self._paths[first]

    def _trace_path(self, output: LabelOutput) -> Path:
        path: list[Arc] = []
        # Externally modified rules may contain a loop.
        while len(path) < len(self._rules) and (next_hop := self._lookup_next_hop(output)):
            arc, flow = next_hop
            path.append(arc)
            if flow.actions == (POP,):
                return tuple(path)
            next_outputs = get_flow_outputs(arc.dst, flow, self._rules[arc.dst])
            if len(next_outputs) != 1 or POP in flow.actions:
                break
            output = next_outputs[0]
        return ()


def sum_weights_by_output(switch: int, group: GroupEntry) -> Counter[LabelOutput]:
    """Sum `group`'s weights by output. Empty unless every bucket has exactly one labeled output."""
    weights: Counter[LabelOutput] = Counter()
    for bucket, copies in Counter(group.buckets).items():
        outputs = list(iter_label_outputs(switch, bucket.without_backup.actions))
        if len(outputs) != 1:
            return Counter()
        weights[outputs[0]] += copies * bucket.weight
    return +weights


def find_pair_groups(
    rules: Mapping[RuleKey, Rule], targets: Iterable[int]
) -> dict[int, GroupEntry]:
    """Return one switch's groups by the switch that they lead to, among `targets`."""
    target_by_fingerprint = aliases.index_by_fingerprint(targets)
    return {
        target_by_fingerprint[fingerprint]: group
        for flow in rules.values()
        if isinstance(flow, FlowEntry) and aliases.is_pair_flow(flow) and flow.group is not None
        if isinstance(group := rules.get(make_group_key(flow.group)), GroupEntry)
        if (fingerprint := aliases.get_target_fingerprint(flow)) in target_by_fingerprint
    }


def decode_splits(
    rules: Mapping[int, Mapping[RuleKey, Rule]],
    arcs: Collection[Arc],
    pairs: Collection[Pair],
    p: int,
) -> dict[Pair, Split]:
    """Return the splits of those `pairs` whose every bucket leads to its target over `arcs`."""
    labels = LabelPathDecoder(rules, arcs)
    splits = {}
    for source, installed in rules.items():
        for target, group in find_pair_groups(installed, rules).items():
            if (source, target) not in pairs:
                continue
            weights: Counter[Path] = Counter()
            for output, weight in sum_weights_by_output(source, group).items():
                weights[labels.get_path(output)] += weight
            if weights and all(path and path[-1].dst == target for path in weights):
                splits[source, target] = normalize_weights(sorted(weights.items()), p)
    return splits


def warm_start_job(job: SolveJob, rules: Mapping[int, Mapping[RuleKey, Rule]]) -> SolveJob:
    """Return `job` with the installed splits as its current ones, for the first plan after a
    restart.

    Measured demands never repeat exactly. If there are any, the installed splits stay unless a new
    plan gains `min_gain`, provided that the settings permit those splits.
    """
    settings = job.settings
    if not settings.uses_search:
        return job
    installed_splits = decode_splits(rules, job.capacity, job.demands, settings.p)
    installed_splits = {
        pair: split for pair, split in installed_splits.items() if pair not in job.pinned
    }
    allowed = settings.paths is None and (
        settings.detours or not job.find_detoured_pairs(installed_splits)
    )
    measured = bool(job.demands.keys() - settings.demands.keys())
    return replace(
        job, current={**job.current, **installed_splits}, forced=not (measured and allowed)
    )
