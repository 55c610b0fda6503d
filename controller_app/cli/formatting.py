"""Formatting that the client commands share."""

from collections.abc import Iterator
from typing import Any

from controller_app.config import values
from controller_app.model.names import SwitchNames
from splitcore.text.units import format_rate

CommandOutput = tuple[Any, Iterator[str]]  # the document for --json, and the lines of text


def normalize_switch_id(name: str, text: str) -> str:
    """Format an id in hex, since 16 decimal digits would be parsed as Open vSwitch's hex form."""
    switch = values.parse_field(name, values.parse_switch, text)
    return hex(switch) if isinstance(switch, int) else switch


def get_switch_names(document: Any) -> SwitchNames:
    """Return the names in a `names` or `topology` document."""
    return SwitchNames({s["id"]: s["label"] for s in document["switches"]})


def format_percent(share: float | None) -> str:
    """Format a fraction as a percentage, or a dash if it is unknown."""
    return "-" if share is None else f"{share:.1%}"


def format_optional_rate(rate: float | None) -> str:
    """Format Mb/s with a unit, or a dash if it is unknown."""
    return "-" if rate is None else format_rate(round(rate, 4))
