"""Experiments on real switches in a private sandbox. Run them with ``splitlab``, or from Python."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mininet_scenarios.api import Network, Process, open_network, run_experiment
    from mininet_scenarios.errors import LabError

__all__ = ["LabError", "Network", "Process", "open_network", "run_experiment"]


def __getattr__(name: str) -> Any:
    # Imported on first use, because the sandbox's init process and the traffic generators import
    # this package and must start quickly.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("mininet_scenarios.api"), name)
