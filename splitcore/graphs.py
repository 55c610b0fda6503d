"""Convert graphs, Mininet topologies, arrays and DataFrames to a `Problem`.

pandas and Mininet are never imported. Their objects are recognized by duck typing.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from operator import length_hint
from typing import Any

from splitcore.errors import InputError
from splitcore.plan import Plan
from splitcore.problem import (
    Demand,
    Link,
    LinkDemand,
    Node,
    Problem,
    find_multihomed_hosts,
    list_nodes,
)
from splitcore.text import limits
from splitcore.text.attributes import (
    EdgeReader,
    compute_unshaped_capacities,
    format_unused_fields,
    is_host,
)
from splitcore.text.headings import DEMAND_FIELDS, find_unit_field, parse_heading
from splitcore.text.hints import ParseHints
from splitcore.text.link_filter import filter_data_links
from splitcore.text.messages import format_truncated_list, log_note, parse_field, quote_value
from splitcore.text.units import MEGABITS, RateUnit, parse_rate, require_unit

# A `Problem`, a networkx graph or a Mininet `Topo`.
Topology = Problem | Any
# Pairs with their rates, a list of demands, a square numpy array or a pandas DataFrame.
Demands = Mapping[Any, Any] | Iterable[Any]


def to_problem(network: Topology, demands: Demands | None = None) -> Problem:
    """Convert `network` to a `Problem`. `demands`, if given, replaces its demands.

    Input past the size limits raises InputError before it is converted.
    """
    if isinstance(network, Problem):
        _check_size(limits.LINKS, len(network.links), "links")
        if 2 * len(network.links) + len(network.nodes) > limits.NODES:
            _check_size(limits.NODES, len(list_nodes(network)), "nodes")
        if demands is None:
            # Background load is stored as a demand on each direction of a link.
            if len(network.demands) > limits.DEMANDS:
                count = sum(not isinstance(demand, LinkDemand) for demand in network.demands)
                _check_size(limits.DEMANDS, count, "demands")
            return network
        return replace(network, demands=_read_demands(demands, network.all_nodes))
    problem, nodes = (
        _convert_topo(network) if hasattr(network, "iterLinks") else _convert_graph(network)
    )
    if demands is None:
        raise InputError("a graph needs demands, such as demands={('a', 'b'): 10}")
    numbered = all(isinstance(node, int) for node in problem.all_nodes)
    return replace(
        problem, demands=_read_demands(demands, problem.all_nodes if numbered else nodes)
    )


def to_problem_for_plan(network: Topology, plan: Plan, demands: Demands | None = None) -> Problem:
    """Return the problem to evaluate `plan` on. A graph without `demands` uses the plan's."""
    if not isinstance(plan, Plan):
        raise InputError(f"the plan must be a Plan, not {type(plan).__name__}")
    if demands is None and not isinstance(network, Problem):
        demands = [Demand(route.src, route.dst, route.rate) for route in plan.routes]
    return to_problem(network, demands)


def _check_size(limit: int, count: int, item_name: str) -> None:
    limits.check_limit(limit, count, item_name, "the problem")


def _collect_demands(demands: Iterable[Demand]) -> tuple[Demand, ...]:
    """Return `demands` as a tuple. An iterator is consumed only until it exceeds the limit."""
    collected = tuple(islice(demands, limits.DEMANDS + 1))
    _check_size(limits.DEMANDS, len(collected), "demands")
    return collected


def _convert_graph(graph: Any) -> tuple[Problem, list[Node]]:
    import networkx as nx

    if not isinstance(graph, nx.Graph):
        raise InputError(
            "the network must be a Problem or a networkx graph, or a Mininet Topo, not "
            f"{type(graph).__name__}; load_problem reads a file"
        )
    _check_size(limits.NODES, len(graph), "nodes")
    _check_size(limits.LINKS, graph.number_of_edges(), "links")
    hosts = [node for node, attributes in graph.nodes(data=True) if is_host(attributes)]
    edges = list(graph.edges(data=True))
    link_indices, _ = filter_data_links(
        [(a, b, data.items()) for a, b, data in edges], graph.nodes, "the graph"
    )
    links = _read_links([edges[index] for index in link_indices], graph.graph, ())
    if len(link_indices) < len(edges):
        # A link without an id keeps its index among the graph's edges as its id.
        numbered = zip(link_indices, links, strict=True)
        links = tuple(replace(k, id=index) if k.id is None else k for index, k in numbered)
    # Where every node is a host, they must forward for each other.
    no_transit = find_multihomed_hosts(hosts, links) if len(hosts) < len(graph) else ()
    return Problem(
        links, (), graph.is_directed(), _find_isolated_nodes(graph, links), no_transit
    ), list(graph)


def _convert_topo(topo: Any) -> tuple[Problem, list[Node]]:
    # Mininet's routers are hosts of a dedicated class, not switches.
    hosts = [name for name in topo.hosts() if "router" not in _get_class_name(topo.nodeInfo(name))]
    links = _read_links(list(topo.iterLinks(withInfo=True)), {}, hosts)
    isolated = _find_isolated_nodes(topo.nodes(), links)
    return Problem(links, (), False, isolated, find_multihomed_hosts(hosts, links)), topo.nodes()


def _find_isolated_nodes(nodes: Iterable[Node], links: Iterable[Link]) -> tuple[Node, ...]:
    linked = {end for link in links for end in (link.src, link.dst)}
    return tuple(node for node in nodes if node not in linked)


def _get_class_name(options: Mapping[str, Any]) -> str:
    return getattr(options.get("cls"), "__name__", "").lower()


def _read_links(
    edges: list[tuple[Node, Node, Mapping[Any, Any]]],
    shared: Mapping[Any, Any],
    hosts: Sequence[Node],
) -> tuple[Link, ...]:
    """Read edges as in a graph file. The links of Mininet's `hosts` need no capacity."""
    reader = EdgeReader(ParseHints(), shared, "the graph")
    read = [(a, b, reader.read_edge(data, f"the edge from {a} to {b}")) for a, b, data in edges]
    reader.log_ignored_attributes("the graph", only_rates=True)
    costs = {edge.cost for _, _, edge in read}
    if None in costs and costs - {None, 1}:
        log_note("the graph: some edges have no cost or weight, and get the default of 1")
    default_capacities = compute_unshaped_capacities(
        [(a, b, edge.capacity) for a, b, edge in read], hosts, "the graph"
    )
    links = []
    for index, (src, dst, edge) in enumerate(read):
        if (capacity := default_capacities.get(index, edge.capacity)) is None:
            raise InputError(
                f"the edge from {src} to {dst} has no 'capacity' attribute, and no 'bw'"
                + format_unused_fields(reader.unused)
            )
        links.append(Link(src, dst, capacity, edge.id, 1.0 if edge.cost is None else edge.cost))
    return tuple(links)


def _read_demands(demands: Any, nodes: Sequence[Node]) -> tuple[Demand, ...]:
    if hasattr(demands, "columns") and hasattr(demands, "to_numpy"):
        return _read_dataframe(demands, nodes)
    if getattr(demands, "ndim", 0) > 1:
        return _read_unlabeled_matrix(demands, nodes)
    if hasattr(demands, "items"):
        count = sum(len(value) if isinstance(value, dict) else 1 for _, value in demands.items())
        _check_size(limits.DEMANDS, count, "demands")
        return _collect_demands(d for item in demands.items() for d in _read_mapping_item(*item))
    if isinstance(demands, str) or not isinstance(demands, Iterable):
        raise InputError(f"demands must be a mapping or a list, or a matrix, not {demands!r}")
    _check_size(limits.DEMANDS, length_hint(demands), "demands")
    return _collect_demands(map(_read_demand, demands))


def _read_mapping_item(key: Any, value: Any) -> list[Demand]:
    """Read `(src, dst): rate`, or `src: {dst: rate}`."""
    if isinstance(value, Mapping):
        return [_read_demand((key, dst, rate)) for dst, rate in value.items()]
    if not isinstance(key, tuple) or len(key) != 2:
        raise InputError(f"a key of demands must be (src, dst), not {key!r}")
    return [_read_demand((*key, value))]


def _read_demand(entry: Any) -> Demand:
    if isinstance(entry, Demand):
        return entry
    if not (isinstance(entry, tuple | list) and len(entry) in (2, 3)):
        raise InputError(
            f"a demand must be a Demand, (src, dst) or (src, dst, rate), not {entry!r}"
        )
    src, dst, rate = (*entry, None)[:3]
    has_unit = isinstance(rate, str) and rate[-1:].isalpha()
    return Demand(src, dst, _parse_demand_rate(src, dst, rate) if has_unit else rate)


def _parse_demand_rate(src: Node, dst: Node, value: object, unit: RateUnit = MEGABITS) -> float:
    return parse_field(f"the demand from {src} to {dst}", "rate", parse_rate, value, unit)


def _read_unlabeled_matrix(matrix: Any, nodes: Sequence[Node]) -> tuple[Demand, ...]:
    if matrix.shape != (len(nodes), len(nodes)):
        raise InputError(
            f"a matrix of demands needs a row and a column for each of the {len(nodes):,} nodes, "
            f"and has the shape {matrix.shape}; a DataFrame can name fewer"
        )
    if matrix.dtype.kind in "iuf":
        count = (matrix > 0).sum() - (matrix.diagonal() > 0).sum()
        _check_size(limits.DEMANDS, count, "demands")
    if hasattr(matrix, "toarray"):
        matrix = matrix.toarray()
    if list(nodes) != list(range(len(nodes))):
        log_note(
            f"the matrix's rows have no names, so they are taken as {format_truncated_list(nodes)}"
        )
    return _read_matrix(matrix.tolist(), nodes, nodes)


def _read_matrix(
    rows: list[list[Any]], sources: Sequence[Node], sinks: Sequence[Node]
) -> tuple[Demand, ...]:
    """Read a demand matrix, skipping the diagonal and cells that are 0 or None."""
    return _collect_demands(
        Demand(src, dst, rate)
        for src, row in zip(sources, rows, strict=True)
        for dst, cell in zip(sinks, row, strict=True)
        if src != dst and cell is not None and (rate := _parse_demand_rate(src, dst, cell))
    )


def _read_dataframe(frame: Any, nodes: Sequence[Node]) -> tuple[Demand, ...]:
    """Read a row for each demand, or a matrix with the nodes along both sides."""
    _check_size(limits.DEMANDS, len(frame), "demands")
    # read_csv parses headings as text and cells as numbers, and both may name a node.
    known = {str(node): node for node in nodes} | {node: node for node in nodes}

    def resolve_node(name: Any) -> Node:
        return known.get(name, known.get(str(name), name))

    headings, index = list(frame.columns), list(frame.index)
    rows = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    roles = ParseHints().match_roles([str(name) for name in headings], DEMAND_FIELDS)
    if {"src", "dst"} <= roles.keys() and not all(
        resolve_node(name) in known for name in headings[1:]
    ):
        listed = _read_rows([str(name) for name in headings], roles, rows)
        return tuple(Demand(resolve_node(d.src), resolve_node(d.dst), d.rate) for d in listed)
    if any(frame.index.names[1:]):
        return _read_dataframe(frame.reset_index(), nodes)
    index_name = frame.index.name
    if (
        headings
        and resolve_node(headings[0]) not in known
        and all(resolve_node(r[0]) in known for r in rows)
    ):
        # The first column names the rows.
        index_name, index = headings.pop(0), [row.pop(0) for row in rows]
    elif index == headings == list(range(len(nodes))) and not all(
        label in known for label in index
    ):
        return _read_unlabeled_matrix(frame.to_numpy(), nodes)
    if unknown := [name for name in (*headings, *index) if resolve_node(name) not in known]:
        raise InputError(
            "a DataFrame of demands has the columns src, dst and rate, or nodes along both sides, "
            f"and the network has no node {unknown[0]!r}"
        )
    demands = _read_matrix(rows, [*map(resolve_node, index)], [*map(resolve_node, headings)])
    row_role, column_role = (
        parse_heading(str(name).partition("/")[0]).get_role(DEMAND_FIELDS)
        for name in (index_name, frame.columns.name)
    )
    if row_role == "dst" or (row_role is None and column_role == "src"):
        return tuple(Demand(d.dst, d.src, d.rate) for d in demands)
    return demands


def _read_rows(
    headings: list[str], roles: dict[str, list[int]], rows: list[list[Any]]
) -> list[Demand]:
    for role, columns in roles.items():
        if role == "time" and len({tuple(row[index] for index in columns) for row in rows}) > 1:
            raise InputError("the demands are for several times; select the rows of one")
        if role != "time" and len(columns) > 1:
            names = " and ".join(quote_value(headings[index]) for index in columns[:2])
            raise InputError(f"both {names} could be the {role} of a demand; rename one")
    (src,), (dst,) = roles["src"], roles["dst"]
    if "rate" not in roles:
        if len(headings) > 2:
            raise InputError(
                f"no column of rates among {format_truncated_list(headings, 8)}; call it 'rate'"
            )
        return [Demand(row[src], row[dst]) for row in rows]
    (rate,) = roles["rate"]
    rate_heading = parse_heading(headings[rate])
    column = find_unit_field(headings, rate_heading.word, DEMAND_FIELDS["rate"])
    demands = []
    for row in rows:
        text = (column is not None and row[column]) or rate_heading.unit
        unit = parse_field("the demands", headings[rate], require_unit, text) if text else MEGABITS
        demands.append(
            Demand(row[src], row[dst], _parse_demand_rate(row[src], row[dst], row[rate], unit))
        )
    return demands
