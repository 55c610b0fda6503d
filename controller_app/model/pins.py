"""Splits fixed by the operator. They are defined by switches, so they persist across link
changes."""

from typing import Literal, NamedTuple

from controller_app.model.topology import Split


class PinHop(NamedTuple):
    """A step between two switches. It has a `port` on `src` only where parallel links need one."""

    src: int
    port: int | None
    dst: int


Pin = tuple[tuple[tuple[PinHop, ...], int], ...]  # the paths, each with its weight

# A repaired pin uses a subset of its paths. A suspended pin is replaced by the planned split.
PinState = Literal["exact", "repaired", "suspended"]


def get_pin_state(pin: Pin, installed: Split) -> PinState:
    """Return how closely the `installed` split matches `pin`."""
    weights = dict(pin)
    with_port = {hop for path in weights for hop in path if hop.port is not None}
    installed_weights = {}
    for path, weight in installed:
        hops = (PinHop(arc.src, arc.src_port, arc.dst) for arc in path)
        installed_weights[
            tuple(h if h in with_port else PinHop(h.src, None, h.dst) for h in hops)
        ] = weight
    if installed_weights == weights:
        return "exact"
    return (
        "repaired"
        if installed_weights and installed_weights.keys() <= weights.keys()
        else "suspended"
    )
