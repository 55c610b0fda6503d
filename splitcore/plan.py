"""A plan: each demand's rate and integer split, with the value and its proven bound."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from splitcore.problem import LinkId, Node

FORMAT = 1
OBJECTIVES = ("balance", "throughput", "fair")
METHODS = ("best", "paper", "exact", "ecmp", "wcmp", "nearest")
RELAXATIONS = ("convex", "multipath")
FAILURES = ("links", "nodes")
ALL_PATHS, CANDIDATE_PATHS = "all paths", "candidate paths"


@dataclass(frozen=True)
class Path:
    """A path in use. `weight` is its entry of the paper's α."""

    nodes: tuple[Node, ...]
    links: tuple[LinkId, ...]
    weight: int


@dataclass(frozen=True)
class Route:
    """One demand's planned rate and its paths."""

    src: Node
    dst: Node
    rate: float
    paths: tuple[Path, ...]


class PackedRoutes(ABC):
    """The routes of a large plan, in the solver's array form.

    Creating an object for each route and path can take longer than solving, and a report needs only
    a few. They are therefore created when `Plan.routes` is first read.
    """

    @abstractmethod
    def unpack_routes(self) -> tuple[Route, ...]:
        """Every route."""

    @abstractmethod
    def get_routes(self, indices: Sequence[int]) -> list[Route]:
        """Return the routes at `indices`."""

    @abstractmethod
    def get_rates(self) -> list[float]:
        """The rate of each route."""

    @abstractmethod
    def get_path_counts(self) -> list[int]:
        """The number of paths of each route."""

    @abstractmethod
    def iter_loads(self) -> Iterator[tuple[LinkId, Node, float]]:
        """Yield each direction of each link: the link, the node that it leaves, and its load."""


class _RoutesField:
    """Descriptor for `Plan.routes`: accepts `PackedRoutes`, and always returns a tuple."""

    def __get__(self, plan: Plan | None, owner: type | None = None) -> Any:
        if plan is None:
            return self
        routes = vars(plan)["routes"]
        return routes.unpack_routes() if isinstance(routes, PackedRoutes) else routes

    def __set__(self, plan: Plan, routes: tuple[Route, ...] | PackedRoutes) -> None:
        vars(plan)["routes"] = routes


@dataclass(frozen=True)
class Hedge:
    """The result of hedging over a history of `matrices`. The other fields are peak utilisations.

    `expected` is the mean peak for the next matrix, which is `saving` below the unhedged plan's.
    The peak for the latest matrix is `cost` above the unhedged plan's. `previous` is the expected
    peak of the previous plan.
    """

    cost: float
    saving: float
    expected: float
    previous: float | None
    matrices: int


@dataclass(frozen=True)
class Protection:
    """The `worst` peak straight after one of the links or nodes fails.

    The same figure is given for the `unprotected` plan and the `previous` one. With no failure the
    plan peaks `cost` above the unprotected. If `optimal`, no split on the paths tried does better.
    """

    against: str
    worst: float
    unprotected: float
    cost: float
    previous: float | None
    optimal: bool


@dataclass(frozen=True)
class Plan:
    """Routes in the order of the demands. `bound` limits `value` over the paths of `bound_scope`.

    `guarantee` is the furthest that the paper's method can leave `value` from `bound`, in the
    units of `value`; baselines have none. `optimal` is true only on a proof, within that scope.
    `all_paths_bound` holds whatever the paths. A path's stretch is its cost over its pair's least
    cost, and the mean is weighted by traffic. These three are None in a plan that lacks them.

    `delay` is the sum of u/(1 − u) over the utilisations of all links, in each direction, and
    grows in a straight line past 95%. Only `balance` plans have one.
    """

    p: int
    objective: str
    method: str
    value: float
    bound: float
    routes: tuple[Route, ...]
    warnings: tuple[str, ...] = ()
    guarantee: float | None = None
    optimal: bool = False
    bound_scope: str = CANDIDATE_PATHS
    all_paths_bound: float | None = None
    mean_stretch: float | None = None
    worst_stretch: float | None = None
    hedge: Hedge | None = None
    protection: Protection | None = None
    delay: float | None = None

    @property
    def gap(self) -> float:
        """The certified distance from `value` to `bound`, as a fraction of the bound."""
        users = sum(rate > 0 for rate in get_route_rates(self)) if self.objective == "fair" else 0
        return compute_relative_gap(self.objective, self.value, self.bound, users)

    @property
    def entries(self) -> int:
        """The number of paths in use, which is the number of group buckets."""
        return sum(get_path_counts(self))

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the unpacked routes, without the solver's arrays."""
        return vars(self) | {"routes": self.routes}

    def to_dict(self) -> dict[str, Any]:
        """Return the content of a plan file."""
        return {
            "format": FORMAT,
            "p": self.p,
            "objective": self.objective,
            "method": self.method,
            "value": self.value,
            "bound": self.bound,
            "bound_scope": self.bound_scope,
            "all_paths_bound": self.all_paths_bound,
            "gap": self.gap,
            "delay": self.delay,
            "guarantee": self.guarantee,
            "optimal": self.optimal,
            "mean_stretch": self.mean_stretch,
            "worst_stretch": self.worst_stretch,
            **({"hedge": asdict(self.hedge)} if self.hedge else {}),
            **({"protection": asdict(self.protection)} if self.protection else {}),
            "warnings": list(map(str, self.warnings)),
            "routes": [
                {
                    "src": route.src,
                    "dst": route.dst,
                    "rate": route.rate,
                    "paths": [
                        {"nodes": list(k.nodes), "links": list(k.links), "weight": k.weight}
                        for k in route.paths
                    ],
                }
                for route in self.routes
            ],
        }


# This is set afterwards, so that to `dataclasses.fields` and to type checkers it is a plain tuple.
Plan.routes = _RoutesField()  # type: ignore[assignment]


def get_packed_routes(plan: Plan) -> PackedRoutes | None:
    """Return the plan's routes in packed form, or None if they are not packed."""
    routes = vars(plan)["routes"]
    return routes if isinstance(routes, PackedRoutes) else None


def replace_plan(plan: Plan, **changes: Any) -> Plan:
    """As `dataclasses.replace`, but packed routes stay packed."""
    return Plan(**vars(plan) | changes)


def get_route_rates(plan: Plan) -> list[float]:
    """The rate of each route, without unpacking any."""
    packed = get_packed_routes(plan)
    return packed.get_rates() if packed else [route.rate for route in plan.routes]


def get_path_counts(plan: Plan) -> list[int]:
    """The number of paths of each route, without unpacking any."""
    packed = get_packed_routes(plan)
    return packed.get_path_counts() if packed else [len(route.paths) for route in plan.routes]


def get_routes(plan: Plan, indices: Sequence[int]) -> list[Route]:
    """Return the routes at `indices`, without unpacking the others."""
    packed = get_packed_routes(plan)
    return packed.get_routes(indices) if packed else [plan.routes[index] for index in indices]


def compute_relative_gap(objective: str, value: float, bound: float, users: int) -> float:
    """How far `value` falls short of `bound`. For `fair` it compares geometric mean rates."""
    if objective == "fair":
        return max(0.0, -math.expm1(min(0.0, value - bound) / max(users, 1)))
    shortfall = value - bound if objective == "balance" else bound - value
    return shortfall / (bound or shortfall) if shortfall > 0 else 0.0
