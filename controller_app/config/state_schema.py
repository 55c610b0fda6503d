"""The structure of the state file, as pydantic models. Keys that they do not list are ignored."""

from typing import Annotated, Literal

from pydantic import Field

from controller_app.config import pins
from controller_app.config.validation import (
    Capacity,
    DatapathId,
    InputModel,
    PortNumber,
    Rate,
    StrictObject,
    parse_with,
)
from controller_app.model.settings import SETTING_PARSERS, LinkName
from controller_app.model.topology import Pair
from splitcore.dataplane.hash_table import MAX_SLOTS
from splitcore.plan import METHODS, OBJECTIVES

_Granularity = Annotated[int, Field(ge=1, le=MAX_SLOTS), parse_with(SETTING_PARSERS["p"])]
_Objective = Annotated[Literal[*OBJECTIVES], parse_with(SETTING_PARSERS["objective"])]  # type: ignore[valid-type]
_Method = Annotated[Literal[*METHODS], parse_with(SETTING_PARSERS["method"])]  # type: ignore[valid-type]


class Options(StrictObject):
    """The settings that the API can change. Null restores the configured value."""

    p: _Granularity | None = None
    objective: _Objective | None = None
    method: _Method | None = None


class _PairEntry(InputModel):
    src: DatapathId
    dst: DatapathId

    @property
    def pair(self) -> Pair:
        return self.src, self.dst


class _DemandEntry(_PairEntry):
    rate: Rate | None


class _LinkEntry(_PairEntry):
    port: PortNumber | None

    @property
    def link_name(self) -> LinkName:
        return LinkName(self.src, self.dst, self.port)


class _CapacityEntry(_LinkEntry):
    capacity: Capacity


class _PinEntry(_PairEntry):
    paths: dict[str, Annotated[int, parse_with(pins.parse_weight)]]


class StateFile(InputModel):
    """The document that `ApiOverrides.to_dict` writes. A key added later needs a default."""

    format: int
    settings: Options
    demands: list[_DemandEntry]
    withdrawn_demands: list[_PairEntry]
    capacities: list[_CapacityEntry]
    drained_switches: list[DatapathId]
    drained_links: list[_LinkEntry]
    pins: list[_PinEntry] = Field(default_factory=list)
