"""Generated networks: "leaf-spine:leaves=8,spines=4" and "fat-tree:k=4"."""

import re
from dataclasses import replace

from splitcore.errors import InputError
from splitcore.io.raw_model import NodePosition, RawLink, RawName, RawNetwork
from splitcore.text import limits
from splitcore.text.messages import format_suggestion, parse_field, quote_value
from splitcore.text.units import parse_rate

_DEFAULT_CAPACITY = 10_000.0
# The paper's fabric has links of unit capacity.
_PAPER_CAPACITY = 1.0
_EXAMPLES = {"leaf-spine": "leaves=8,spines=4,capacity=100G", "fat-tree": "k=4,capacity=10G"}
KINDS = tuple(_EXAMPLES)


def generate_fabric(kind: str, arguments: str, default_capacity: float | None) -> RawNetwork:
    """Build one of `KINDS` from the text after its colon."""
    spec = _FabricSpec(kind, arguments, default_capacity)
    network = _build_leaf_spine(spec) if kind == "leaf-spine" else _build_fat_tree(spec)
    return replace(network, edges=spec.apply_link_overrides(network.edges))


def _build_leaf_spine(spec: _FabricSpec) -> RawNetwork:
    spec.validate_keys(("leaves", "spines"), ("sources", "capacity"))
    one_way = "sources" in spec.values
    if one_way and "leaves" in spec.values:
        raise InputError(f"{spec.location}: give leaves or sources, not both")
    leaf_count, spine_count = (
        spec.get_size("sources" if one_way else "leaves"),
        spec.get_size("spines"),
    )
    spec.check_limits(
        leaf_count * (1 + one_way) + spine_count, leaf_count * spine_count * (1 + one_way)
    )
    speeds = spec.get_capacities(
        spine_count, "spine", _PAPER_CAPACITY if one_way else _DEFAULT_CAPACITY
    )
    spines = dict(zip(_make_node_names("spine", spine_count), speeds, strict=True))
    sources = _make_node_names("src" if one_way else "leaf", leaf_count)
    sinks = _make_node_names("dst", leaf_count) if one_way else sources
    edges = [
        RawLink(spec.location, leaf, spine, speed)
        for leaf in sources
        for spine, speed in spines.items()
    ]
    layers = [sources, list(spines)]
    if one_way:
        edges += [
            RawLink(spec.location, spine, sink, speed)
            for spine, speed in spines.items()
            for sink in sinks
        ]
        layers = [sinks, list(spines), sources]
    return _build_network(spec, edges, layers, sources, sinks)


def _build_fat_tree(spec: _FabricSpec) -> RawNetwork:
    """The k-ary fat tree of Al-Fares et al., without its hosts."""
    spec.validate_keys(("k",), ("capacity",))
    k = spec.get_size("k")
    if k % 2:
        raise InputError(f"{spec.location}: k must be even, not {k}")
    half = k // 2
    spec.check_limits(k * k + half * half, 2 * k * half * half)
    lower, upper = spec.get_capacities(2, "tier", _DEFAULT_CAPACITY)
    edge, aggregation, core = (
        _make_node_names("edge", k * half),
        _make_node_names("agg", k * half),
        _make_node_names("core", half**2),
    )
    pairs = [(index, other) for index in range(k * half) for other in range(half)]
    edges = [
        RawLink(spec.location, edge[index], aggregation[index - index % half + n], lower)
        for index, n in pairs
    ]
    edges += [
        RawLink(spec.location, aggregation[index], core[index % half * half + n], upper)
        for index, n in pairs
    ]
    return _build_network(spec, edges, [edge, aggregation, core], edge, edge)


def _make_node_names(prefix: str, size: int) -> list[RawName]:
    return [f"{prefix}{number + 1}" for number in range(size)]


def _build_network(
    spec: _FabricSpec,
    edges: list[RawLink],
    layers: list[list[RawName]],
    sources: list[RawName],
    sinks: list[RawName],
) -> RawNetwork:
    positions: dict[RawName, NodePosition] = {
        node: ((index + 0.5) / len(layer), 0.5 * height / (len(layers) - 1))
        for height, layer in enumerate(layers)
        for index, node in enumerate(layer)
    }
    return RawNetwork(
        spec.location,
        edges,
        directed=sources is not sinks,
        nodes=list(positions),
        ordered=True,
        positions=positions,
        sources=sources,
        sinks=sinks,
        elastic=True,
    )


class _FabricSpec:
    """The arguments: `key=value`, lists as `key=a,b,c`, and sizes without their keys, as `8x4`."""

    def __init__(self, kind: str, arguments: str, default_capacity: float | None) -> None:
        self.kind, self.default_capacity = kind, default_capacity
        self.location = f"{kind}:{arguments}" if arguments else kind
        self.positional: list[str] = []
        self.values: dict[str, list[str]] = {}
        current = self.positional
        for part in filter(None, map(str.strip, arguments.split(","))):
            key, equals, value = (word.strip() for word in part.partition("="))
            if not equals:
                current += re.split("[xX×]", part) if current is self.positional else [part]
            elif key.lower() in self.values:
                raise InputError(f"{self.location}: {quote_value(key)} is given twice")
            else:
                current = self.values[key.lower()] = [value]

    def validate_keys(self, sizes: tuple[str, ...], others: tuple[str, ...]) -> None:
        for key, value in zip((*sizes, "capacity"), self.positional, strict=False):
            if self.values.setdefault(key, [value]) != [value]:
                raise InputError(f"{self.location}: {quote_value(key)} is given twice")
        if len(self.positional) > len(sizes) + 1:
            raise InputError(f"{self.location}: too many values; {self._format_usage_hint()}")
        for key in self.values:
            if key not in sizes + others and "-" not in key:
                hint = format_suggestion(key, sizes + others) or f"; {self._format_usage_hint()}"
                raise InputError(f"{self.location}: unknown key {quote_value(key)}{hint}")

    def get_size(self, key: str) -> int:
        if key not in self.values:
            raise InputError(f"{self.location}: '{key}' is missing; {self._format_usage_hint()}")
        text = ",".join(self.values[key])
        if not re.fullmatch("[1-9][0-9]{0,17}", text):
            raise InputError(
                f"{self.location}: {key} must be a whole number from 1, not {quote_value(text)}"
            )
        return int(text)

    def check_limits(self, nodes: int, links: int) -> None:
        limits.check_limit(limits.NODES, nodes, "nodes", self.location)
        limits.check_limit(limits.LINKS, links, "links", self.location)

    def get_capacities(self, size: int, element_name: str, fallback_capacity: float) -> list[float]:
        given = [
            parse_field(self.location, "capacity", parse_rate, v)
            for v in self.values.get("capacity", ())
        ]
        speeds = given or [self.default_capacity or fallback_capacity]
        if len(speeds) not in (1, size):
            raise InputError(
                f"{self.location}: {len(speeds)} capacities; give one, "
                f"or {size}: one for each {element_name}"
            )
        return speeds * (size // len(speeds))

    def apply_link_overrides(self, edges: list[RawLink]) -> list[RawLink]:
        """Apply per-link capacity overrides, given as `leaf1-spine2=40G`."""
        index_by_name = {f"{edge.src}-{edge.dst}": index for index, edge in enumerate(edges)}
        for key, value in self.values.items():
            if "-" in key:
                index = index_by_name.get(
                    key, index_by_name.get("-".join(reversed(key.split("-"))))
                )
                if index is None:
                    raise InputError(
                        f"{self.location}: "
                        f"no link {quote_value(key)}{format_suggestion(key, index_by_name)}"
                    )
                speed = parse_field(self.location, key, parse_rate, ",".join(value))
                edges[index] = replace(edges[index], capacity=speed)
        return edges

    def _format_usage_hint(self) -> str:
        return f"write it as {self.kind}:{_EXAMPLES[self.kind]}"
