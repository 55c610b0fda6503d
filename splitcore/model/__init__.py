"""The array representation of a problem, shared by every solver stage.

`arrays` has operations on grouped arrays, `network` the arcs, `pathset` the paths, and `instance`
the paper's model. `translation` converts between these and a plan's routes, which `routes` stores
as arrays until they are read. `deadlines` enforces the time limit of one solve.
"""

import importlib.util
import sys

import numpy as np


def _defer_numpy_import(name: str) -> None:
    """Make the submodule `name` of numpy load on first use, unless it is loaded already."""
    qualified_name = f"numpy.{name}"
    if qualified_name in sys.modules:
        return
    if (spec := importlib.util.find_spec(qualified_name)) and spec.loader:
        spec.loader = importlib.util.LazyLoader(spec.loader)
        module = sys.modules[qualified_name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        setattr(np, name, module)


# Importing scipy.sparse reads every attribute of numpy, which would load these unused packages.
_defer_numpy_import("f2py")
_defer_numpy_import("testing")
