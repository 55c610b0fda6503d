"""Link deduplication: whether entries a-b and b-a are parallel links or two directions of
one link."""

import re
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace

from splitcore.io.raw_model import RawLink, RawNetwork
from splitcore.text.messages import format_count, format_truncated_list, log_note

# Exports may give each direction its own id. Parallel links on most of several node pairs are rare,
# so above these thresholds the entries are treated as directions.
_MIN_MIRRORED_PAIRS, _MIN_MIRRORED_FRACTION = 3, 0.75


def deduplicate_links(network: RawNetwork, cables: bool) -> RawNetwork:
    """Return `network` with an id for each link, and each physical link counted once.

    If `cables` is true (--cables), every entry is a separate bidirectional link.
    """
    source, input_edges = network.source, network.edges
    edges = [replace(e, id=index) if e.id is None else e for index, e in enumerate(input_edges)]
    two_way = [
        index
        for index, edge in enumerate(edges)
        if not (network.directed if edge.one_way is None else edge.one_way)
    ]
    if not two_way:
        return replace(network, edges=edges, directed=network.directed or bool(edges))
    if network.verbatim:
        if reverse_of := _match_mirrored_edges(edges, two_way, lambda edge: None):
            pairs = format_truncated_list(
                [f"{edges[index].src} - {edges[index].dst}" for index in reverse_of]
            )
            log_note(
                f"{source}: links listed both ways are parallel links, each with both directions: "
                f"{pairs}; if a listing means one direction, add 'directed: true'"
            )
        return replace(network, edges=edges)
    reverse_of = {} if cables else _pair_directions(input_edges, two_way, network)
    unpaired = [
        index
        for index in _get_unmatched_indices(two_way, reverse_of)
        if edges[index].src != edges[index].dst
    ]
    node_pairs = {frozenset((edges[index].src, edges[index].dst)) for index in two_way}
    if parallel := len(two_way) - len(reverse_of) - len(node_pairs):
        has_reverse_entries = not cables and _match_mirrored_edges(
            edges, unpaired, lambda edge: None
        )
        hint = "; if each listing is one direction, give --directed" if has_reverse_entries else ""
        count_text = format_count(parallel, "parallel link")
        log_note(f"{source}: kept {count_text} apart, each with its own capacity{hint}")
    if reverse_of and unpaired:
        log_note(
            f"{source}: counted once {format_count(len(reverse_of), 'link')} "
            f"listed both ways, and gave both "
            f"directions to {len(unpaired):,} listed one way; --directed makes each listing one "
            "way, and --cables a cable of its own"
        )
    elif reverse_of:
        log_note(
            f"{source}: every link is listed both ways, so each listing is one direction; "
            "--cables makes each a cable of its own"
        )
    network = replace(network, edges=edges, directed=len(two_way) < len(edges))
    return (
        _merge_directions(network, reverse_of, unpaired)
        if reverse_of or network.directed
        else network
    )


def _merge_directions(
    network: RawNetwork, reverse_of: dict[int, int], unpaired: list[int]
) -> RawNetwork:
    edges = network.edges
    is_symmetric = all(
        (edges[a].capacity, edges[a].cost) == (edges[b].capacity, edges[b].cost)
        for a, b in reverse_of.items()
    )
    shared_id_indices = {b for a, b in reverse_of.items() if edges[a].id == edges[b].id}
    if is_symmetric and (unpaired or shared_id_indices) and not network.directed:
        reverse_indices = set(reverse_of.values())
        return replace(
            network, edges=[e for index, e in enumerate(edges) if index not in reverse_indices]
        )
    edges = [
        replace(e, id=f"{e.id}-back") if index in shared_id_indices else e
        for index, e in enumerate(edges)
    ]
    return replace(
        network,
        directed=True,
        edges=edges + [edges[index].make_reverse(index) for index in unpaired],
    )


def _pair_directions(
    edges: list[RawLink], two_way: list[int], network: RawNetwork
) -> dict[int, int]:
    """Map the index of each entry to the index of the later entry for the same link's reverse
    direction.
    """
    hops = {(edges[index].src, edges[index].dst) for index in two_way}
    indices = [index for index in two_way if (edges[index].dst, edges[index].src) in hops]
    if network.directed:
        # These entries are marked bidirectional, and a directed file may also list their reverse.
        return _match_mirrored_edges(edges, indices, lambda edge: None)
    # A port belongs to one link. Neighbor tables may spell the remote port differently from its own
    # device.
    with_ports = [index for index in indices if edges[index].ports]
    reverse_of = _match_reverse_edges(
        edges, with_ports, _normalize_ports, lambda edge: _normalize_ports(edge)[::-1]
    )
    for end in 0, 1:
        rest = _get_unmatched_indices(with_ports, reverse_of)
        reverse_of |= _match_reverse_edges(
            edges, rest, _make_port_getter(end), _make_port_getter(1 - end)
        )
    without_ports = [index for index in indices if not edges[index].ports]
    if network.multigraph:
        without_ports = [
            index
            for index in without_ports
            if (edges[index].key, _normalize_edge_id(edges[index])) != (None, None)
        ]
    reverse_of |= _match_mirrored_edges(
        edges, without_ports, lambda edge: (edge.key, _normalize_edge_id(edge))
    )
    if network.multigraph:
        return reverse_of
    candidates = _match_mirrored_edges(
        edges, _get_unmatched_indices(without_ports, reverse_of), lambda edge: edge.key
    )
    ambiguous = {
        a: b
        for a, b in candidates.items()
        if _normalize_edge_id(edges[a]) and _normalize_edge_id(edges[b])
    }
    pairs = {frozenset((edges[index].src, edges[index].dst)) for index in ambiguous}
    mirrored = 2 * (len(reverse_of) + len(candidates)) / len(two_way)
    if len(pairs) >= _MIN_MIRRORED_PAIRS and mirrored >= _MIN_MIRRORED_FRACTION:
        return reverse_of | candidates
    return reverse_of | {a: b for a, b in candidates.items() if a not in ambiguous}


def _normalize_edge_id(edge: RawLink) -> str | None:
    """Return the edge's id, or else its name, normalized so that "a-to-b" equals "b-to-a"."""
    identifier = edge.name if edge.id is None else edge.id
    if identifier is None:
        return None
    text, ends = (
        str(identifier).lower(),
        sorted((str(edge.src).lower(), str(edge.dst).lower()), key=len),
    )
    if isinstance(identifier, str) and all(end in text for end in ends) and text not in ends:
        return text.replace(ends[1], "*").replace(ends[0], "*")
    return text


def _normalize_ports(edge: RawLink) -> tuple[str, ...]:
    """Return the port names, normalized so that "Gi0/1" equals "GigabitEthernet0/1"."""
    return tuple(re.sub(r"^([a-z])[a-z]* ?", r"\1", port.lower()) for port in edge.ports or ())


def _make_port_getter(end: int) -> Callable[[RawLink], str]:
    return lambda edge: _normalize_ports(edge)[end]


def _match_mirrored_edges(
    edges: list[RawLink], indices: list[int], get_key: Callable[[RawLink], Hashable]
) -> dict[int, int]:
    """Pair opposite edges with equal `get_key` values, preferring those of equal capacity."""

    def get_exact_key(edge: RawLink) -> Hashable:
        return get_key(edge), edge.capacity

    reverse_of = _match_reverse_edges(edges, indices, get_exact_key, get_exact_key)
    return reverse_of | _match_reverse_edges(
        edges, _get_unmatched_indices(indices, reverse_of), get_key, get_key
    )


def _match_reverse_edges(
    edges: list[RawLink],
    indices: Iterable[int],
    own_key: Callable[[RawLink], Hashable],
    reverse_key: Callable[[RawLink], Hashable],
) -> dict[int, int]:
    reverse_of: dict[int, int] = {}
    pending: dict[Hashable, deque[int]] = defaultdict(deque)
    for index in indices:
        edge = edges[index]
        if edge.src != edge.dst and (
            earlier := pending.get((edge.dst, edge.src, reverse_key(edge)))
        ):
            reverse_of[earlier.popleft()] = index
        else:
            pending[edge.src, edge.dst, own_key(edge)].append(index)
    return reverse_of


def _get_unmatched_indices(indices: list[int], reverse_of: dict[int, int]) -> list[int]:
    matched = {*reverse_of, *reverse_of.values()}
    return [index for index in indices if index not in matched]
