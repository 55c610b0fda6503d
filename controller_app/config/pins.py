"""Serialization of pins in the state file.

A path is one short string, such as "1 101 2", or "1:4 101 2" to leave switch 1 by port 4. A large
fabric has tens of thousands, and the file is written at every change.
"""

from collections.abc import Mapping
from functools import lru_cache
from itertools import pairwise
from typing import Any

from controller_app.config import values
from controller_app.model import scalars
from controller_app.model.pins import Pin, PinHop
from controller_app.model.topology import Pair
from splitcore import InputError
from splitcore.dataplane.hash_table import MAX_SLOTS
from splitcore.text.messages import quote_value

parse_weight = scalars.make_int_parser(1, MAX_SLOTS)


def serialize_pins(pins: Mapping[Pair, Pin]) -> list[dict[str, Any]]:
    """Return an entry for each pin."""
    return [
        {"src": src, "dst": dst, "paths": {_format_path(path): weight for path, weight in pin}}
        for (src, dst), pin in pins.items()
    ]


def parse_pin(pair: Pair, weights: Mapping[str, int]) -> Pin:
    """Parse the `paths` of one entry of `serialize_pins`. Raises ValueError if they are corrupt."""
    parse_weight(sum(weights.values()))
    return tuple((_parse_path(text, pair), weight) for text, weight in weights.items())


def _format_path(path: tuple[PinHop, ...]) -> str:
    tokens = (str(hop.src) if hop.port is None else f"{hop.src}:{hop.port}" for hop in path)
    return f"{' '.join(tokens)} {path[-1].dst}"


@lru_cache(maxsize=1 << 16)
def _parse_hop(src_token: str, dst_token: str) -> PinHop:
    src, _, port = src_token.partition(":")
    datapath_ids = (
        values.parse_datapath_id(int(end)) for end in (src, dst_token.partition(":")[0])
    )
    return PinHop(
        next(datapath_ids), values.parse_port_number(port) if port else None, next(datapath_ids)
    )


def _parse_path(text: str, pair: Pair) -> tuple[PinHop, ...]:
    path = tuple(
        _parse_hop(src_token, dst_token) for src_token, dst_token in pairwise(text.split())
    )
    visited = {pair[0], *(hop.dst for hop in path)}
    if not path or (path[0].src, path[-1].dst) != pair or len(visited) <= len(path):
        raise InputError(f"{quote_value(text)} is not a path from {pair[0]} to {pair[1]}")
    return path
