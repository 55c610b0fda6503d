"""User-defined splits, which the controller pins and the lab measures.

Any plan file is accepted, as is the short form: `p`, and `routes` with `src`, `dst` and `paths` of
`nodes` and `weight`. The caller resolves the names, so both share this validation.
"""

from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from splitcore.dataplane.hash_table import MAX_SLOTS
from splitcore.errors import InputError
from splitcore.io.readers.document import parse_document
from splitcore.text.encodings import read_text
from splitcore.text.messages import quote_value

# the paths in use, each with its weight
type WeightedPaths[Hop: Hashable] = tuple[tuple[tuple[Hop, ...], int], ...]


@dataclass(frozen=True)
class PlanResolver[Hop: Hashable]:
    """Resolves the names in a plan. Both callbacks raise InputError for an unknown name.

    `resolve_switch` returns a node's datapath id. `resolve_hop` takes two switches and the link
    that the plan names between them, or None, and returns the hop.
    """

    resolve_switch: Callable[[Any], int]
    resolve_hop: Callable[[int, int, Any], Hop]


def load_splits(path: str) -> Any:
    """Return the content of a plan file, for `read_splits`."""
    return parse_document(read_text(path), path)


def read_splits[Hop: Hashable](
    plan: Any, resolver: PlanResolver[Hop]
) -> dict[tuple[int, int], WeightedPaths[Hop]]:
    """Validate `plan` and return each pair's split. An error names the route.

    A route with no paths represents an unserved demand and is skipped. A route may override `p`.
    """
    if not isinstance(plan, dict) or not isinstance(plan.get("routes"), list):
        has_multiple_plans = isinstance(plan, dict) and plan.keys() & {"plans", "steps"}
        hint = "; this holds several plans, so save one alone" if has_multiple_plans else ""
        raise InputError(f"a plan needs `p` and a list of `routes`{hint}")
    p = _parse_slot_count(plan.get("p"), "p", 1)
    # ECMP gives each path a weight of 1, whatever p is.
    default_total = None if plan.get("method") == "ecmp" else p
    splits: dict[tuple[int, int], WeightedPaths[Hop]] = {}
    for number, route in enumerate(plan["routes"]):
        location = f"routes[{number}]"
        try:
            src, dst, paths = _get_required_fields(route, "src", "dst", "paths")
            location += f", from {quote_value(src)} to {quote_value(dst)}"
            if paths == []:
                continue
            pair = resolver.resolve_switch(src), resolver.resolve_switch(dst)
            total = _parse_slot_count(route["p"], "p", 1) if "p" in route else default_total
            split = _parse_split(paths, pair, total, resolver)
            if splits.setdefault(pair, split) != split:
                raise InputError("an earlier route has a different split for this pair")
        except InputError as error:
            raise InputError(f"{location}: {error}") from None
    if not splits:
        raise InputError("the plan has no route with a path")
    return splits


def _get_required_fields(entry: Any, *names: str) -> list[Any]:
    if not isinstance(entry, dict):
        raise InputError(f"expected an object with {', '.join(names)}, not {quote_value(entry)}")
    for name in names:
        if entry.get(name) is None:
            raise InputError(f"`{name}` is missing")
    return [entry[name] for name in names]


def _parse_slot_count(value: Any, field_name: str, minimum: int) -> int:
    """Return `value` as an integer in [`minimum`, MAX_SLOTS]. Integral floats such as 3.0 are
    accepted.
    """
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if not (is_number and minimum <= value <= MAX_SLOTS and value == int(value)):
        detail = "and is missing" if value is None else f"not {quote_value(value)}"
        raise InputError(
            f"{field_name} must be a whole number from {minimum} to {MAX_SLOTS}, {detail}"
        )
    return int(value)


def _parse_split[Hop: Hashable](
    paths: Any, pair: tuple[int, int], total: int | None, resolver: PlanResolver[Hop]
) -> WeightedPaths[Hop]:
    if pair[0] == pair[1]:
        raise InputError("a route joins two different switches")
    if not isinstance(paths, list):
        raise InputError(f"`paths` must be a list, not {quote_value(paths)}")
    weights: Counter[tuple[Hop, ...]] = Counter()
    for number, path in enumerate(paths):
        try:
            nodes, weight = _get_required_fields(path, "nodes", "weight")
            hops = _resolve_hops(nodes, path.get("links"), pair, resolver)
            weights[hops] += _parse_slot_count(weight, "the weight", 0)
        except InputError as error:
            raise InputError(f"paths[{number}]: {error}") from None
    if total and weights.total() != total:
        raise InputError(f"its weights sum to {weights.total()}, and p is {total}")
    _parse_slot_count(weights.total(), "the sum of its weights", 1)
    return tuple((hops, weight) for hops, weight in weights.items() if weight)


def _resolve_hops[Hop: Hashable](
    nodes: Any, links: Any, pair: tuple[int, int], resolver: PlanResolver[Hop]
) -> tuple[Hop, ...]:
    if not isinstance(nodes, list):
        raise InputError(f"`nodes` must be a list, not {quote_value(nodes)}")
    switches = [resolver.resolve_switch(node) for node in nodes]
    if not switches or (switches[0], switches[-1]) != pair:
        raise InputError("its nodes must run from the route's src to its dst")
    if len(set(switches)) < len(switches):
        repeated_node = next(
            nodes[index] for index, switch in enumerate(switches) if switch in switches[:index]
        )
        raise InputError(f"it has a loop: it visits {quote_value(repeated_node)} twice")
    if links is None:
        links = [None] * (len(nodes) - 1)
    if not isinstance(links, list) or len(links) != len(nodes) - 1:
        raise InputError("`links` must list one link between each two nodes, or be left out")
    steps = zip(pairwise(switches), links, strict=True)
    return tuple(resolver.resolve_hop(tail, head, link) for (tail, head), link in steps)
