"""A routing problem: links, and the demands that share them. Rates are in Mb/s."""

import copy
import difflib
import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from itertools import pairwise
from numbers import Integral, Real
from typing import Any

from splitcore.errors import InputError

Node = Hashable
LinkId = int | str

# Within this range no sum, product or quotient that the solver forms can overflow.
MIN_MAGNITUDE, MAX_MAGNITUDE = 1e-30, 1e30


@dataclass(frozen=True)
class Link:
    """A link. In a `Problem`, an `id` of None becomes the link's position."""

    src: Node
    dst: Node
    capacity: float
    id: LinkId | None = None
    cost: float = 1.0


@dataclass(frozen=True)
class Demand:
    """A user in the paper's terms. It is elastic if `rate` is None; `paths` fixes its
    candidates."""

    src: Node
    dst: Node
    rate: float | None = None
    paths: tuple[tuple[Node, ...], ...] = ()


@dataclass(frozen=True)
class LinkDemand(Demand):
    """Traffic that the solver cannot move off one direction of `link`. `paths` is that one hop."""

    link: LinkId | None = None


@dataclass(frozen=True)
class Problem:
    """Links and demands. `nodes` need only name the nodes that have no link.

    `hosts` send and receive, but no path crosses one.

    A problem is validated on construction, and raises `InputError` if it is invalid.
    """

    links: tuple[Link, ...]
    demands: tuple[Demand, ...]
    directed: bool = False
    nodes: tuple[Node, ...] = ()
    hosts: tuple[Node, ...] = ()

    def __post_init__(self) -> None:
        links = tuple(_validate_link(link, index) for index, link in enumerate(self.links))
        _require_unique_ids(links)
        nodes, hosts = _validate_nodes(self.nodes, "nodes"), _validate_nodes(self.hosts, "hosts")
        hops = {(link.src, link.dst) for link in links}
        known = {node: node for node in (*nodes, *(end for hop in hops for end in hop))}
        if not self.directed:
            hops |= {(dst, src) for src, dst in hops}
        hosts = tuple(dict.fromkeys(_resolve_node(host, known) for host in hosts))
        demands = tuple(
            _validate_demand(d, index, known, hops) for index, d in enumerate(self.demands)
        )
        _require_no_transit(demands, set(hosts))
        object.__setattr__(self, "links", links)
        object.__setattr__(self, "demands", demands)
        object.__setattr__(self, "nodes", nodes)
        object.__setattr__(self, "hosts", hosts)

    @property
    def all_nodes(self) -> tuple[Node, ...]:
        """Every node: sorted if all are integers, else in order of appearance in `links`."""
        nodes: list[Any] = list_nodes(self)
        return tuple(sorted(nodes) if all(isinstance(node, int) for node in nodes) else nodes)

    def to_dict(self) -> dict[str, Any]:
        """Return the content of a problem file."""
        links = [
            {"src": k.src, "dst": k.dst, "capacity": k.capacity, "cost": k.cost}
            | ({} if k.id is None else {"id": k.id})
            for k in self.links
        ]
        demands = [
            {"src": d.src, "dst": d.dst}
            | ({} if d.rate is None else {"rate": d.rate})
            | ({"paths": [list(path) for path in d.paths]} if d.paths else {})
            for d in self.demands
        ]
        nodes = {"nodes": list(self.nodes)} if self.nodes else {}
        hosts = {"hosts": list(self.hosts)} if self.hosts else {}
        return {"directed": self.directed, **nodes, **hosts, "links": links, "demands": demands}


def _is_valid_node(node: object) -> bool:
    try:
        hash(node)
    except TypeError:
        return False
    return node is not None


def _strip_numpy_types(node: Any) -> Node:
    """Convert numpy scalars in `node`, which are not JSON-serializable and have a different
    repr."""
    if type(node) is tuple:
        return tuple(map(_strip_numpy_types, node))
    return node.item() if type(node).__module__ == "numpy" and node.dtype.kind in "iufU" else node


def _validate_nodes(names: Iterable[Node], field_name: str) -> tuple[Node, ...]:
    names = tuple(names)
    if not all(map(_is_valid_node, names)):
        raise InputError(f"{field_name} must be names, not {names!r}")
    return tuple(map(_strip_numpy_types, names))


def _resolve_node(name: Node, known: dict[Node, Node]) -> Node:
    if not _is_valid_node(name) or name not in known:
        close = difflib.get_close_matches(str(name), sorted(map(str, known)), n=1)
        suggestions = [node for node in known if str(node) in close]
        hint = f"; did you mean {suggestions[0]!r}?" if suggestions else ""
        raise InputError(f"the network has no node {name!r}{hint}")
    return known[name]


def _validate_magnitude(value: Any, field_name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{field_name} must be a number, not {value!r}")
    number: Any = value
    if not 0 <= number < math.inf:
        raise InputError(f"{field_name} must be finite and not negative, not {value}")
    if number > MAX_MAGNITUDE:
        raise InputError(f"{field_name} must be at most {MAX_MAGNITUDE:g}")
    if 0 < number < MIN_MAGNITUDE:
        raise InputError(f"{field_name} must be 0 or at least {MIN_MAGNITUDE:g}, not {value}")
    return float(number) + 0.0


def _validate_link(link: Link, position: int) -> Link:
    if not isinstance(link, Link):
        raise InputError(f"link {position} must be a Link, not {link!r}")
    name = position if link.id is None else link.id
    link_label = f"link {name} ({link.src} to {link.dst})"
    if isinstance(name, bool) or not isinstance(name, str | Integral):
        raise InputError(f"{link_label}: its id must be text or a whole number")
    if not (_is_valid_node(link.src) and _is_valid_node(link.dst)):
        raise InputError(f"{link_label}: src and dst must be node names")
    return Link(
        _strip_numpy_types(link.src),
        _strip_numpy_types(link.dst),
        _validate_magnitude(link.capacity, f"{link_label}: capacity"),
        name if isinstance(name, str) else int(name),
        _validate_magnitude(link.cost, f"{link_label}: cost"),
    )


def _require_unique_ids(links: tuple[Link, ...]) -> None:
    # Ids are compared as text, because that is how files and tables show them.
    positions: dict[str, int] = {}
    for position, link in enumerate(links):
        earlier = positions.setdefault(str(link.id), position)
        if earlier != position:
            raise InputError(
                f"the links at positions {earlier} and {position} both have the id {link.id!r}; "
                "give each its own (a link without an id takes its position, from 0)"
            )


def _validate_demand(
    demand: Demand, position: int, known: dict[Node, Node], hops: set[tuple[Node, Node]]
) -> Demand:
    if not isinstance(demand, Demand):
        raise InputError(f"demand {position} must be a Demand, not {demand!r}")
    try:
        src, dst = _resolve_node(demand.src, known), _resolve_node(demand.dst, known)
        rate = demand.rate
        if rate is not None and not (
            type(rate) is float and MIN_MAGNITUDE <= rate <= MAX_MAGNITUDE
        ):
            rate = _validate_magnitude(rate, "rate")
        plain = type(src) is type(demand.src) is type(dst) is type(demand.dst) is not tuple
        if plain and rate is demand.rate and demand.paths == ():
            return demand
        if not isinstance(demand.paths, list | tuple):
            raise InputError(f"paths must be a list of paths, not {demand.paths!r}")
        paths = tuple(_validate_path(path, demand, hops) for path in demand.paths)
    except InputError as error:
        raise InputError(f"demand {position} ({demand.src} to {demand.dst}): {error}") from None
    paths = tuple([tuple([known[n] for n in path]) for path in paths])
    return replace(demand, src=src, dst=dst, rate=rate, paths=paths)


def _validate_path(path: Any, demand: Demand, hops: set[tuple[Node, Node]]) -> tuple[Node, ...]:
    if not isinstance(path, list | tuple) or not all(map(_is_valid_node, path)):
        raise InputError(f"a path must be a list of nodes, not {path!r}")
    if not path or (path[0], path[-1]) != (demand.src, demand.dst):
        raise InputError(f"path {list(path)} must start at {demand.src} and end at {demand.dst}")
    if len(set(path)) < len(path):
        raise InputError(f"path {list(path)} visits a node twice")
    for src, dst in pairwise(path):
        if (src, dst) not in hops:
            raise InputError(f"path {list(path)} needs a link from {src} to {dst}; there is none")
    return tuple(path)


def _require_no_transit(demands: tuple[Demand, ...], hosts: set[Node]) -> None:
    for position, demand in enumerate(demands if hosts else ()):
        for path in demand.paths:
            if crossed := hosts.intersection(path[1:-1]):
                raise InputError(
                    f"demand {position} ({demand.src} to {demand.dst}): path {list(path)} crosses "
                    f"the host {crossed.pop()}, which does not forward"
                )


def find_multihomed_hosts(hosts: Iterable[Node], links: Iterable[Link]) -> tuple[Node, ...]:
    """Return the hosts that have two or more neighbors. No path could cross the others."""
    neighbors: dict[Node, set[Node]] = {host: set() for host in hosts}
    for link in links if neighbors else ():
        for end, other in (link.src, link.dst), (link.dst, link.src):
            if end in neighbors and end != other:
                neighbors[end].add(other)
    return tuple(host for host, others in neighbors.items() if len(others) > 1)


def with_validated_demands(problem: Problem, demands: tuple[Demand, ...]) -> Problem:
    """Return a copy of `problem` with `demands`, skipping validation to speed up a long series."""
    step = copy.copy(problem)
    object.__setattr__(step, "demands", demands)
    return step


def list_nodes(problem: Problem) -> list[Node]:
    """Return the ends of the links, then the other nodes that are listed."""
    ends = (end for link in problem.links for end in (link.src, link.dst))
    return list(dict.fromkeys([*ends, *problem.nodes]))
