"""A user's own planner: loading it, the state that it receives, and the splits that it returns.

The controller and `splitcore plan --planner` both call a planner through this module.
"""

import importlib
import importlib.util
import inspect
import math
import sys
import traceback
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from pathlib import Path as FilePath
from reprlib import repr as abbreviate
from typing import Any

import networkx as nx
import numpy as np

from splitcore.errors import InputError
from splitcore.loads import LinkLoad
from splitcore.paper.rounding import round_optimally
from splitcore.plan import Path, Route
from splitcore.planner_spec import PlannerSpec, parse_planner_spec
from splitcore.problem import LinkId, Node

type Pair = tuple[Node, Node]


@dataclass(frozen=True)
class NetworkState:
    """The argument of a planner, which may modify it. Rates are in Mb/s."""

    graph: nx.DiGraph  # an edge has `capacity` and `load`, summed over parallel links
    demands: dict[Pair, float]
    splits: dict[Pair, dict[tuple[Node, ...], int]]  # the paths in use, with their weights
    p: int
    time: float  # seconds in the controller, and the step's index in a series
    history: list[dict[Pair, float]]  # recent demands, oldest first


class PlannerTimeout(BaseException):
    """Interrupts a planner. It is no `Exception`, so the planner's handlers do not catch it."""


class UserPlanner:
    """A loaded planner. Every fault of its code raises InputError, with the file and the line."""

    def __init__(self, spec: PlannerSpec) -> None:
        self._file = spec.source  # the file whose line an error names
        self._location = str(spec)
        with self._report_errors():
            module = self._import_module(spec)
            self._file = getattr(module, "__file__", None) or spec.source
        target: Any = getattr(module, spec.name, None)
        if not callable(target):
            raise InputError(f"{spec.source} has no function or class {spec.name!r}")
        with self._report_errors():
            self._function: Any = target() if inspect.isclass(target) else target
        if not callable(self._function):
            raise InputError(f"{spec}: the class needs a method __call__(self, state)")
        function = (
            self._function if inspect.isroutine(self._function) else type(self._function).__call__
        )
        if code := getattr(function, "__code__", None):
            self._location = f"{code.co_filename}, line {code.co_firstlineno}"

    @staticmethod
    def _import_module(spec: PlannerSpec) -> Any:
        if not spec.is_file:
            return importlib.import_module(spec.source)
        file = FilePath(spec.source).absolute()
        module_spec = importlib.util.spec_from_file_location(f"_planner_{file.stem}", file)
        assert module_spec and module_spec.loader
        if str(file.parent) not in sys.path:
            sys.path.append(str(file.parent))  # for the modules in the planner's directory
        module = sys.modules[module_spec.name] = importlib.util.module_from_spec(module_spec)
        module_spec.loader.exec_module(module)
        return module

    @contextmanager
    def _report_errors(self) -> Iterator[None]:
        try:
            with redirect_stdout(sys.stderr):  # Standard output may be reserved for JSON.
                yield
        except (Exception, SystemExit, PlannerTimeout) as error:
            file = str(FilePath(self._file).absolute())
            frames = traceback.extract_tb(error.__traceback__)
            lines = [frame.lineno for frame in frames if frame.filename == file]
            if isinstance(error, SyntaxError) and error.filename == file:
                raise InputError(f"{file}, line {error.lineno}: SyntaxError: {error.msg}") from None
            location = f"{file}, line {lines[-1]}" if lines else self._location
            raise InputError(f"{location}: {type(error).__name__}: {error}") from None

    def plan_routes(
        self,
        links: Iterable[LinkLoad],
        demands: Mapping[Any, float],
        routes: Iterable[Route],
        history: Sequence[Mapping[Any, float]],
        p: int,
        time: float,
        hosts: Iterable[Node] = (),
    ) -> tuple[Route, ...]:
        """Call the planner, and return its splits as validated routes whose weights sum to `p`.

        `links` has each direction of each link, and `routes` has the splits in use.
        """
        parallel: dict[Pair, list[LinkLoad]] = defaultdict(list)
        for link in links:
            if link.capacity and link.src != link.dst:
                parallel[link.src, link.dst].append(link)
        graph = nx.DiGraph()
        graph.add_nodes_from(end for pair in demands for end in pair)
        for ends, group in parallel.items():
            capacity, load = sum(k.capacity for k in group), sum(k.load for k in group)
            graph.add_edge(*ends, capacity=capacity, load=load)
        splits: dict[Pair, dict[tuple[Node, ...], int]] = {}
        for route in routes:
            for path in route.paths:
                weights = splits.setdefault((route.src, route.dst), {})
                weights[path.nodes] = weights.get(path.nodes, 0) + path.weight
        recent = [dict(matrix) for matrix in history]
        with self._report_errors():
            result = self._function(NetworkState(graph, dict(demands), splits, p, time, recent))
        try:
            return _round_splits(result, dict(parallel), frozenset(hosts), p)
        except InputError as error:
            raise InputError(f"{self._location}: {error}") from None


def load_planner(spec: str) -> UserPlanner:
    """Import `FILE.py:NAME` or `MODULE:NAME`. A class is instantiated without arguments."""
    return UserPlanner(parse_planner_spec(spec))


def _round_splits(
    result: object, parallel: Mapping[Pair, list[LinkLoad]], hosts: frozenset[Node], p: int
) -> tuple[Route, ...]:
    if not isinstance(result, Mapping):
        raise InputError(
            f"a planner must return {{(src, dst): {{path: ratio}}}}, got {abbreviate(result)}"
        )
    splits = [_expand_split(pair, split, parallel, hosts) for pair, split in result.items()]
    if not splits:
        return ()
    shares = np.array([share for split in splits for _, _, share in split])
    weights = iter(round_optimally(shares, np.cumsum([0, *map(len, splits)]), p)[0].tolist())
    routes = []
    for split in splits:
        paths = [Path(nodes, links, w) for nodes, links, _ in split if (w := next(weights))]
        routes.append(Route(paths[0].nodes[0], paths[0].nodes[-1], 0.0, tuple(paths)))
    return tuple(routes)


def _expand_split(
    pair: object, split: object, parallel: Mapping[Pair, list[LinkLoad]], hosts: frozenset[Node]
) -> list[tuple[tuple[Node, ...], tuple[LinkId, ...], float]]:
    """Validate one pair's split, and return the nodes, links and relative share of each path."""
    if not (isinstance(pair, tuple) and len(pair) == 2 and pair[0] != pair[1]):
        raise InputError(f"a key must be (src, dst) with src != dst, got {abbreviate(pair)}")
    if not isinstance(split, Mapping):
        raise InputError(f"the split of {pair} must be {{path: ratio}}, got {abbreviate(split)}")
    for ratio in split.values():
        if not (isinstance(ratio, Real) and 0 <= ratio <= sys.float_info.max):  # type: ignore[operator]
            raise InputError(f"a ratio of {pair} must be finite and >= 0, got {abbreviate(ratio)}")
    if not (largest := max(split.values(), default=0)):
        raise InputError(f"the split of {pair} has no path with a ratio > 0")
    expanded = []
    for path, ratio in split.items():
        if not ratio:
            continue
        if not isinstance(path, tuple) or path[:1] + path[-1:] != pair:
            raise InputError(
                f"path {abbreviate(path)} must be a tuple of nodes from {pair[0]} to {pair[1]}"
            )
        if len(set(path)) < len(path):
            raise InputError(f"path {path} visits a node twice")
        if not hosts.isdisjoint(path[1:-1]):
            raise InputError(f"path {path} crosses a host, which does not forward")
        for src, dst in pairwise(path):
            if (src, dst) not in parallel:
                raise InputError(
                    f"path {path} needs a usable link from {src} to {dst}; there is none"
                )
        hops = [parallel[ends] for ends in pairwise(path)]
        nodes = (hops[0][0].src, *(group[0].dst for group in hops))
        expanded += [
            (nodes, links, float(ratio / largest) * share)
            for links, share in _spread_over_parallel_links(hops)
        ]
    return expanded


def _spread_over_parallel_links(
    hops: Sequence[list[LinkLoad]],
) -> Iterator[tuple[tuple[LinkId, ...], float]]:
    """Yield paths and shares that load each hop's parallel links in proportion to capacity."""
    if math.prod(map(len, hops)) == 1:
        yield tuple(group[0].link for group in hops), 1.0
        return
    capacities = [np.cumsum([link.capacity for link in group]) for group in hops]
    fractions = [np.round(cumulative / cumulative[-1], 12) for cumulative in capacities]
    for low, high in pairwise(np.unique(np.concatenate([[0.0], *fractions]))):
        indices = (np.searchsorted(cumulative, high) for cumulative in fractions)
        yield tuple(group[i].link for group, i in zip(hops, indices, strict=True)), high - low
