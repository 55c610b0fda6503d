"""Routing whose split ratios are multiples of 1/p, with a proof of how good it is."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from splitcore.errors import InputError, SolverError, SplitcoreError
from splitcore.loads import LinkLoad, link_loads
from splitcore.plan import Hedge, Path, Plan, Protection, Route
from splitcore.problem import Demand, Link, Problem

if TYPE_CHECKING:
    from splitcore.fixed_traffic import solve_with_fixed_traffic
    from splitcore.io.load import load_problem, load_series
    from splitcore.io.plans import load_plan
    from splitcore.replay import solve_series
    from splitcore.resilience import Failure, failures
    from splitcore.solver import evaluate, solve
    from splitcore.tradeoff import bounds, sweep, user_bounds
    from splitcore.upgrades import rank_upgrades

__version__ = "0.1.0"

__all__ = [
    "Demand",
    "Failure",
    "Hedge",
    "InputError",
    "Link",
    "LinkLoad",
    "Path",
    "Plan",
    "Problem",
    "Protection",
    "Route",
    "SolverError",
    "SplitcoreError",
    "bounds",
    "evaluate",
    "failures",
    "link_loads",
    "load_plan",
    "load_problem",
    "load_series",
    "rank_upgrades",
    "solve",
    "solve_series",
    "solve_with_fixed_traffic",
    "sweep",
    "user_bounds",
]

# Imported on first use, so that importing the data types does not load scipy and HiGHS.
_LAZY_IMPORTS = {
    "Failure": "splitcore.resilience",
    "bounds": "splitcore.tradeoff",
    "evaluate": "splitcore.solver",
    "failures": "splitcore.resilience",
    "load_plan": "splitcore.io.plans",
    "load_problem": "splitcore.io.load",
    "load_series": "splitcore.io.load",
    "rank_upgrades": "splitcore.upgrades",
    "solve": "splitcore.solver",
    "solve_series": "splitcore.replay",
    "solve_with_fixed_traffic": "splitcore.fixed_traffic",
    "sweep": "splitcore.tradeoff",
    "user_bounds": "splitcore.tradeoff",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _LAZY_IMPORTS:
            raise AttributeError(f"module 'splitcore' has no attribute {name!r}")
        return getattr(import_module(_LAZY_IMPORTS[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
