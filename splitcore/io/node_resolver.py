"""Resolution of node names in demand and tunnel files."""

from collections import defaultdict
from collections.abc import Iterator

from splitcore.errors import InputError
from splitcore.io.raw_model import RawName, RawNetwork, RawTraffic, normalize_name
from splitcore.text.messages import format_suggestion, format_truncated_list, log_note, quote_value


class NodeResolver:
    """Maps the node names that one file uses to the nodes of a network.

    A graph node has an id and a label, and one node's id may be another's label. Which of the two a
    file uses is decided once, from all its names. `nodes_by` overrides that decision.
    """

    def __init__(self, network: RawNetwork, traffic: RawTraffic, nodes_by: str | None) -> None:
        self.nodes = network.nodes
        primary_names = {normalize_name(node): node for node in network.nodes}
        if traffic.numbered and network.ordered:
            numbers = {str(index): node for index, node in enumerate(network.nodes)}
            self.names = network.aliases | primary_names | numbers
        elif traffic.by_name or not _should_prefer_aliases(
            primary_names, network, traffic, nodes_by
        ):
            self.names = network.aliases | primary_names
        else:
            self.names = primary_names | network.aliases
        self.casefolded: dict[str, set[RawName]] = defaultdict(set)
        for name, node in () if traffic.verbatim else self.names.items():
            self.casefolded[name.casefold()].add(node)
        self.case_corrections: dict[RawName, RawName] = {}

    def resolve_node(self, name: RawName, location: str) -> RawName:
        """Return the node for `name`, or raise InputError with a suggestion."""
        node = self.names.get(normalize_name(name))
        if (
            node is None
            and len(case_matches := self.casefolded[normalize_name(name).casefold()]) == 1
        ):
            node = self.case_corrections[name] = next(iter(case_matches))
        if node is None:
            hint = (
                format_suggestion(name, self.nodes)
                or f"; the nodes are {format_truncated_list(self.nodes)}"
            )
            raise InputError(f"{location}: unknown node {quote_value(name)}{hint}")
        return node


def _should_prefer_aliases(
    primary_names: dict[str, RawName],
    network: RawNetwork,
    traffic: RawTraffic,
    nodes_by: str | None,
) -> bool:
    aliases, kind = network.aliases, network.alias_kind
    conflicts = {name for name, node in aliases.items() if primary_names.get(name, node) != node}
    if not conflicts or nodes_by:
        return nodes_by == kind
    used = set(map(normalize_name, _iter_node_names(traffic)))
    if not (ambiguous := sorted(used & conflicts)):
        return False
    # A name that is neither an id nor a label is reported by `resolve_node`.
    used &= primary_names.keys() | aliases.keys()
    fits_primary, fits_aliases = used <= primary_names.keys(), used <= aliases.keys()
    primary_kind = "label" if kind == "id" else "id"
    conflict_message = (
        f"{quote_value(ambiguous[0])} is one node's id and another's label in {network.source}"
    )
    if fits_primary != fits_aliases:
        log_note(
            f"{traffic.source}: {conflict_message}; "
            f"only {primary_kind if fits_primary else kind}s fit every name"
        )
        return fits_aliases
    if fits_primary and all(isinstance(node, int) for node in network.nodes):
        # networkx saves integer nodes as labels, and generates separate ids.
        log_note(
            f"{traffic.source}: {conflict_message}; read as {primary_kind}s, "
            f"unless --nodes-by {kind}"
        )
        return False
    raise InputError(
        f"{traffic.source}: the nodes are ambiguous, since {conflict_message}; "
        "give --nodes-by id or --nodes-by label"
    )


def _iter_node_names(traffic: RawTraffic) -> Iterator[RawName]:
    for flows in traffic.steps.values():
        for flow in flows:
            yield from (flow.src, flow.dst)
            for path in flow.paths:
                yield from path
