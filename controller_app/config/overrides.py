"""The changes made through the API, and the state file that keeps them."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from controller_app.config import pins
from controller_app.model.pins import Pin
from controller_app.model.settings import ControllerSettings, LinkName
from controller_app.model.topology import Pair
from splitcore import InputError, SplitcoreError
from splitcore.text.encodings import read_text
from splitcore.text.file_output import write_atomically

STATE_FILE_FORMAT = 1  # of the state file; later releases must still open it
OPTIONS = ("p", "objective", "method")


@dataclass(frozen=True)
class ApiOverrides:
    """What has been changed through the API. It applies on top of the configuration."""

    options: Mapping[str, Any] = field(default_factory=dict)
    demands: Mapping[Pair, float | None] = field(default_factory=dict)
    withdrawn: frozenset[Pair] = frozenset()  # demands of the configuration that were deleted
    capacities: Mapping[LinkName, float] = field(default_factory=dict)
    drained_switches: frozenset[int] = frozenset()
    drained_links: frozenset[LinkName] = frozenset()
    pins: Mapping[Pair, Pin] = field(default_factory=dict)

    def apply_to(self, base: ControllerSettings) -> ControllerSettings:
        """Return `base` with these overrides applied. Raises InputError if they conflict."""
        demands = {pair: rate for pair, rate in base.demands.items() if pair not in self.withdrawn}
        # A capacity set here replaces all that the file says of those links, in either direction.
        overridden_links = {frozenset(name[:2]) for name in self.capacities if name.port is None}
        links = {
            n: capacity
            for n, capacity in base.links.items()
            if frozenset(n[:2]) not in overridden_links
        }
        settings = replace(
            base,
            **self.options,
            demands=demands | dict(self.demands),
            links=links | dict(self.capacities),
            drained_switches=self.drained_switches,
            drained_links=self.drained_links,
            pins=self.pins,
            reapply_overrides=self.apply_to,
        )
        settings.validate_consistency()
        return settings

    def to_dict(self) -> dict[str, Any]:
        """Return the document that the state file holds."""
        return {
            "format": STATE_FILE_FORMAT,
            "settings": dict(self.options),
            "demands": [{"src": s, "dst": d, "rate": r} for (s, d), r in self.demands.items()],
            "withdrawn_demands": [{"src": s, "dst": d} for s, d in sorted(self.withdrawn)],
            "capacities": [n._asdict() | {"capacity": c} for n, c in self.capacities.items()],
            "drained_switches": sorted(self.drained_switches),
            "drained_links": [name._asdict() for name in sorted(self.drained_links, key=str)],
        } | ({"pins": pins.serialize_pins(self.pins)} if self.pins else {})


def load_overrides(path: Path) -> ApiOverrides:
    """Load the state file. A missing file gives no overrides; a corrupt one raises InputError and
    is never overwritten.
    """
    return parse_overrides(read_text(path), str(path)) if path.exists() else ApiOverrides()


def parse_overrides(text: str, source_location: str) -> ApiOverrides:
    """Parse a state file's `text`. `source_location` identifies the file in an InputError."""
    # The solver process unpickles `ApiOverrides`, and must not import pydantic for that.
    from controller_app.config.state_schema import StateFile
    from controller_app.config.validation import validate_json_data

    try:
        data = json.loads(text)
        if isinstance(data, dict) and data.get("format", STATE_FILE_FORMAT) != STATE_FILE_FORMAT:
            raise InputError(
                f"it has format {data['format']!r}, and this release reads {STATE_FILE_FORMAT}"
            )
        state = validate_json_data(StateFile, data)
        return ApiOverrides(
            state.settings.model_dump(exclude_none=True),
            {entry.pair: entry.rate for entry in state.demands},
            frozenset(entry.pair for entry in state.withdrawn_demands),
            {entry.link_name: entry.capacity for entry in state.capacities},
            frozenset(state.drained_switches),
            frozenset(entry.link_name for entry in state.drained_links),
            {entry.pair: pins.parse_pin(entry.pair, entry.paths) for entry in state.pins},
        )
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{source_location}: this state file cannot be used: {error}. "
            f"Repair it, or move it away to start"
            " without the changes made through the API"
        ) from None


def serialize_overrides(overrides: ApiOverrides) -> str:
    """Return the JSON text that `parse_overrides` reads back."""
    return json.dumps(overrides.to_dict(), indent=2) + "\n"


def save_overrides(path: Path, overrides: ApiOverrides) -> None:
    """Replace the state file atomically, creating its directory if necessary."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise SplitcoreError(f"{path}: cannot write it: {error.strerror}") from None
    write_atomically(path, serialize_overrides(overrides))
