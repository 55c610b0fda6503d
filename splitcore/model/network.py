"""A problem's links as numbered one-way arcs: the paper's L uni-directional links."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from splitcore.model.arrays import Floats, Ints
from splitcore.problem import Demand, LinkId, Node, Problem, list_nodes

# A link of cost 0 counts as this fraction of the cheapest other, so that a loop is never free.
_ZERO_COST_FACTOR = 1e-6
TIE_BREAK_MODULUS = 1_000_003


@dataclass(frozen=True, eq=False)
class ArcNetwork:
    """The arcs that can carry traffic. Self-loops and links of capacity 0 are left out.

    A host is in `nodes` twice: arcs leave the first and reach the second, so no path crosses it.
    """

    nodes: tuple[Node, ...]
    links: tuple[LinkId, ...]
    tail: Ints
    head: Ints
    capacity: Floats
    cost: Floats

    @classmethod
    def from_problem(cls, problem: Problem) -> ArcNetwork:
        """Number the nodes and arcs of `problem`."""
        node_index = {node: index for index, node in enumerate(list_nodes(problem))}
        nodes = (*node_index, *problem.hosts)
        arrival_index = {node: index for index, node in enumerate(nodes)}
        arcs = []
        for link in problem.links:
            if link.capacity > 0 and link.src != link.dst:
                arcs.append((node_index[link.src], arrival_index[link.dst], link))
                if not problem.directed:
                    arcs.append((node_index[link.dst], arrival_index[link.src], link))
        cost = np.array([link.cost for _, _, link in arcs], dtype=float)
        cost[cost == 0] = _ZERO_COST_FACTOR * min(cost[cost > 0], default=1.0)
        return cls(
            nodes=nodes,
            links=tuple(link.id for _, _, link in arcs if link.id is not None),
            tail=np.array([tail for tail, _, _ in arcs], dtype=np.int64),
            head=np.array([head for _, head, _ in arcs], dtype=np.int64),
            capacity=np.array([link.capacity for _, _, link in arcs], dtype=float),
            cost=cost,
        )

    @cached_property
    def node_index(self) -> dict[Node, int]:
        """Each node's first position in `nodes`."""
        return {node: index for index, node in reversed([*enumerate(self.nodes)])}

    @cached_property
    def arrival_index(self) -> Ints:
        """For each position in `nodes`, the one at which arcs reach that node."""
        last = {node: index for index, node in enumerate(self.nodes)}
        return np.array([last[node] for node in self.nodes], dtype=np.int64)

    def get_endpoints(self, demands: Sequence[Demand]) -> tuple[Ints, Ints]:
        """The positions between which each demand's paths run."""
        node_index = self.node_index
        src = np.array([node_index[demand.src] for demand in demands], dtype=np.int64)
        dst = np.array([node_index[demand.dst] for demand in demands], dtype=np.int64)
        return src, np.where(src == dst, dst, self.arrival_index[dst])

    def has_same_arcs(self, other: ArcNetwork) -> bool:
        """Whether both number the same nodes and arcs alike, whatever their capacity and cost."""
        return (
            (self.nodes, self.links) == (other.nodes, other.links)
            and np.array_equal(self.tail, other.tail)
            and np.array_equal(self.head, other.head)
        )

    @cached_property
    def arcs_between(self) -> dict[tuple[int, int], list[int]]:
        """The parallel arcs from one node to another, cheapest first."""
        arcs: dict[tuple[int, int], list[int]] = {}
        tails, heads = self.tail.tolist(), self.head.tolist()
        for arc in np.argsort(self.cost, kind="stable").tolist():
            arcs.setdefault((tails[arc], heads[arc]), []).append(arc)
        return arcs

    @cached_property
    def parallel_groups(self) -> tuple[Ints, Ints]:
        """The arcs by tail, head and cost, and where each run of parallel ones begins."""
        order = np.lexsort((self.cost, self.head, self.tail))
        endpoint_keys = self.tail[order] * len(self.nodes) + self.head[order]
        return order, np.flatnonzero(np.diff(endpoint_keys, prepend=-1, append=-1))

    @cached_property
    def transposed(self) -> ArcNetwork:
        """The network with every arc reversed."""
        return replace(self, tail=self.head, head=self.tail)

    @cached_property
    def node_hashes(self) -> Ints:
        """A number for each node that depends only on its name."""
        return np.array([zlib.crc32(str(node).encode(errors="replace")) for node in self.nodes])

    def compute_tie_break_keys(self, src: Ints, dst: Ints) -> Ints:
        """Return a hash below `TIE_BREAK_MODULUS` for each pair, so that pairs break ties
        differently.
        """
        return (self.node_hashes[src] * 40503 + self.node_hashes[dst] * 30011) % TIE_BREAK_MODULUS
