"""Format-independent validation, which converts raw networks and traffic into problems."""

import unicodedata
from dataclasses import replace

from splitcore.errors import InputError
from splitcore.io.link_deduplication import deduplicate_links
from splitcore.io.raw_model import RawLink, RawName, RawNetwork, normalize_name
from splitcore.problem import Demand, Link, Problem, find_multihomed_hosts, with_validated_demands
from splitcore.text import limits
from splitcore.text.attributes import format_unused_fields
from splitcore.text.messages import (
    format_count,
    format_suggestion,
    format_truncated_list,
    log_note,
    quote_value,
)
from splitcore.text.units import format_rate

_IMPLAUSIBLE_CAPACITY = 1e8


def normalize_network(
    network: RawNetwork, default_capacity: float | None, cables: bool
) -> RawNetwork:
    """Return `network` with a complete node list, canonical node names and deduplicated links."""
    if not network.edges and not network.verbatim:
        hint = "; if it holds demands, give it with --demands" if network.traffic else ""
        raise InputError(f"{network.source}: there are no links{hint}")
    limits.check_limit(limits.LINKS, len(network.edges), "links", network.source)
    names: dict[str, RawName] = {}
    for node in network.nodes:
        names.setdefault(normalize_name(node), node)

    def resolve_node(endpoint: RawName, location: str) -> RawName:
        if network.ordered and normalize_name(endpoint) not in names:
            raise InputError(
                f"{location}: "
                f"unknown node {quote_value(endpoint)}{format_suggestion(endpoint, names)}"
            )
        return names.setdefault(normalize_name(endpoint), endpoint)

    def resolve_endpoints(edge: RawLink) -> RawLink:
        src, dst = resolve_node(edge.src, edge.location), resolve_node(edge.dst, edge.location)
        return edge if (src, dst) == (edge.src, edge.dst) else replace(edge, src=src, dst=dst)

    edges = list(map(resolve_endpoints, network.edges))
    limits.check_limit(limits.NODES, len(names), "nodes", network.source)
    if not network.ordered:
        _log_similar_names(list(names), network.source)
    network = replace(network, nodes=list(names.values()), edges=edges)
    _log_implausible_capacity(edges)
    if not network.verbatim:
        _check_missing_costs(edges)
    network = replace(network, edges=_fill_missing_capacities(network, default_capacity))
    network = deduplicate_links(network, cables)
    _check_unique_ids(network.edges)
    return network


def build_problems(network: RawNetwork, steps: dict[str, tuple[Demand, ...]]) -> dict[str, Problem]:
    """Return a problem for each time step, from a normalized network and validated demands."""
    links = tuple(
        Link(
            edge.src,
            edge.dst,
            edge.capacity or 0.0,
            edge.id,
            1.0 if edge.cost is None else edge.cost,
        )
        for edge in network.edges
    )
    linked = {endpoint for link in links for endpoint in (link.src, link.dst)}
    isolated_nodes = tuple(node for node in network.nodes if node not in linked)
    if hosts := find_multihomed_hosts(network.hosts, links):
        log_note(
            f"{network.source}: no path crosses the hosts {format_truncated_list(hosts)}; "
            f"--hosts names others"
        )
    empty = Problem(links, (), network.directed, isolated_nodes, hosts)
    return {time: with_validated_demands(empty, demands) for time, demands in steps.items()}


def _log_similar_names(names: list[str], source: str) -> None:
    """Log names that differ only in case or punctuation. Without a node list, a typo creates a
    node.
    """
    seen: dict[str, str] = {}
    for name in names:
        normalized = unicodedata.normalize("NFKC", name).casefold().strip(".,;:\"'")
        if (similar_name := seen.setdefault(normalized, name)) != name:
            log_note(
                f"{source}: {quote_value(similar_name)} and {quote_value(name)} "
                f"are spelt apart, so are two nodes"
            )
            return


def _log_implausible_capacity(edges: list[RawLink]) -> None:
    """Log a capacity that is probably in b/s, which monitoring systems export without a unit."""
    for edge in edges:
        if edge.capacity and edge.capacity >= _IMPLAUSIBLE_CAPACITY:
            log_note(
                f"{edge.location}: a capacity of {edge.capacity / 1e6:,.0f} Tb/s; "
                f"a number without a "
                "unit is in Mb/s, so give --capacity-unit if it means b/s or kb/s"
            )
            return


def _check_missing_costs(edges: list[RawLink]) -> None:
    """Reject a link without a cost if others have one, since the default would attract paths."""
    missing = next((edge for edge in edges if edge.cost is None), None)
    if missing and any(edge.cost not in (None, 1) for edge in edges):
        raise InputError(
            f"{missing.location}: the link from {quote_value(missing.src)} to "
            f"{quote_value(missing.dst)} has no cost, but other links have one; add it, or ignore "
            "all costs with --field cost="
        )


def _fill_missing_capacities(network: RawNetwork, default: float | None) -> list[RawLink]:
    missing = [edge for edge in network.edges if edge.capacity is None]
    if not missing:
        return network.edges
    count_text = f"{len(missing):,} of {format_count(len(network.edges), 'link')}"
    unused = format_unused_fields(network.unused)
    if unused:
        unused += "; if one of these holds the capacity, give --field capacity=NAME"
    if default is None:
        listed = [
            f"{edge.src} - {edge.dst}"
            + ("" if edge.location == network.source else f" ({edge.location.rpartition(', ')[2]})")
            for edge in missing
        ]
        raise InputError(
            f"{network.source}: no capacity for {count_text}: {format_truncated_list(listed, 5)}; "
            "add it, or give one for these with --default-capacity, as in --default-capacity 10G"
            f"{unused}"
        )
    if len(missing) < len(network.edges) or unused:
        log_note(
            f"{network.source}: {count_text} had no capacity, "
            f"and got {format_rate(default)}{unused}"
        )
    return [replace(e, capacity=default) if e.capacity is None else e for e in network.edges]


def _check_unique_ids(edges: list[RawLink]) -> None:
    seen: dict[str, RawLink] = {}
    for edge in edges:
        if (first := seen.setdefault(str(edge.id), edge)) is not edge:
            raise InputError(
                f"{edge.location}: the link id {quote_value(edge.id)} "
                f"is already used at {first.location} "
                "(a link with no id has its position, from 0)"
            )
