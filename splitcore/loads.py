"""The link loads of a plan."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import repeat
from typing import TYPE_CHECKING

from splitcore.plan import Plan, get_packed_routes
from splitcore.problem import LinkId, Node, Problem

if TYPE_CHECKING:  # Annotations quote it, or `inspect.signature` would raise NameError.
    from splitcore.graphs import Topology


@dataclass(frozen=True)
class LinkLoad:
    """The traffic on one direction of a link, in Mb/s."""

    link: LinkId
    src: Node
    dst: Node
    capacity: float
    load: float

    @property
    def utilisation(self) -> float:
        """Load over capacity."""
        if not self.capacity:
            return math.inf if self.load else 0.0
        return self.load / self.capacity


def link_loads(problem: "Topology", plan: Plan) -> tuple[LinkLoad, ...]:  # noqa: UP037
    """Return the planned load on every link of `problem`, in order, once for each direction.

    `problem` is any network that `solve` takes.
    """
    # Deferred, so that `import splitcore` does not load the attribute readers.
    from splitcore.graphs import to_problem_for_plan

    problem = to_problem_for_plan(problem, plan, None if isinstance(problem, Problem) else ())
    load_by_arc: dict[tuple[str, str], float] = defaultdict(float)
    packed = get_packed_routes(plan)
    for name, tail, load in packed.iter_loads() if packed else _iter_hops(plan):
        load_by_arc[str(name), str(tail)] += load
    loads = []
    for link in problem.links:
        assert link.id is not None
        directions = [(link.src, link.dst)]
        if not problem.directed and link.src != link.dst:
            directions.append((link.dst, link.src))
        for src, dst in directions:
            load = load_by_arc[str(link.id), str(src)]
            loads.append(LinkLoad(link.id, src, dst, link.capacity, load))
    return tuple(loads)


def _iter_hops(plan: Plan) -> Iterator[tuple[LinkId, Node, float]]:
    """Yield each hop of each path: its link, the node that it leaves, and the path's rate."""
    for route in plan.routes:
        slots = sum(path.weight for path in route.paths) or 1
        for path in route.paths:
            yield from zip(path.links, path.nodes, repeat(route.rate * path.weight / slots))
