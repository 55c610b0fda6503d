"""Mininet's `--custom FILE.py --topo NAME,ARGS`: building a user's `Topo` as `mn` does."""

import sys
import traceback
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any
from unittest.mock import patch

from mininet.topo import LinearTopo, MinimalTopo, SingleSwitchReversedTopo, SingleSwitchTopo, Topo
from mininet.topolib import TorusTopo, TreeTopo
from mininet.util import buildTopo

from splitcore import InputError
from splitcore.text.messages import format_suggestion, quote_value

_BUILT_IN_TOPOS = {
    "minimal": MinimalTopo,
    "linear": LinearTopo,
    "reversed": SingleSwitchReversedTopo,
    "single": SingleSwitchTopo,
    "tree": TreeTopo,
    "torus": TorusTopo,
}


def load_topo(paths: Sequence[str], specification: str | None) -> Any:
    """Run the files `paths`, and build the topology that `specification`, "NAME,ARGS", selects.

    Without `specification`, the files must define exactly one topology.
    """
    # The files run outside the sandbox, so they must not build or clean up a network.
    with (
        patch("mininet.net.Mininet.__init__", _refuse_network),
        patch("mininet.clean.cleanup", _refuse_network),
        patch("mininet.clean.Cleanup.cleanup", _refuse_network),
        redirect_stdout(sys.stderr),
    ):
        topos: dict[str, Any] = {}
        for path in paths:
            topos |= _run_custom_file(path)
        if specification is None and len(topos) != 1:
            found = f"defines {', '.join(topos)}; choose one with --topo"
            raise InputError(f"{', '.join(paths)} {found if topos else 'defines no Topo'}")
        specification = specification or next(iter(topos))
        topos = _BUILT_IN_TOPOS | topos
        if (name := specification.partition(",")[0]) not in topos:
            hint = format_suggestion(name, topos) or f"; the names are {', '.join(topos)}"
            raise InputError(f"--topo: unknown topology {quote_value(name)}{hint}")
        topo = _call_user_code(
            lambda: buildTopo(topos, specification), f"--topo {specification}", paths
        )
    if not isinstance(topo, Topo):
        raise InputError(f"--topo {specification}: expected a Topo, got {type(topo).__name__}")
    return topo


def _refuse_network(*_: object, **__: object) -> None:
    raise RuntimeError(
        "the lab builds the network itself; move this call under `if __name__ == '__main__':`"
    )


def _run_custom_file(path: str) -> dict[str, Any]:
    """Return the file's `topos` dictionary, or else its `Topo` subclasses by name."""
    try:
        source = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    namespace: dict[str, Any] = {"__name__": "custom", "__file__": path}
    _call_user_code(lambda: exec(compile(source, path, "exec"), namespace), path, [path])
    if isinstance(namespace.get("topos"), dict):
        return {str(name): builder for name, builder in namespace["topos"].items()}
    return {
        name: value
        for name, value in namespace.items()
        if isinstance(value, type) and issubclass(value, Topo) and value.__module__ == "custom"
    }


def _call_user_code(call: Callable[[], Any], location: str, paths: Sequence[str]) -> Any:
    """Return `call()`. An exception becomes an `InputError` with its last line in `paths`."""
    try:
        return call()
    except SyntaxError as error:
        raise InputError(f"{error.filename}, line {error.lineno}: {error.msg}") from None
    except (Exception, SystemExit) as error:
        for frame in traceback.extract_tb(error.__traceback__):
            if frame.filename in paths:
                location = f"{frame.filename}, line {frame.lineno}"
        raise InputError(f"{location}: {type(error).__name__}: {error}") from None
