"""The request bodies, as pydantic models. `config.state_schema.Options` is that of the settings."""

from typing import Annotated

from pydantic import Field, WithJsonSchema

from controller_app.config.validation import Capacity, Rate, StrictObject

_NUMBER_OR_TEXT = WithJsonSchema({"type": ["number", "string"], "examples": [12, "2.5 Gb/s"]})


class DemandChange(StrictObject):
    """A pair's declared demand."""

    rate: Annotated[Rate, _NUMBER_OR_TEXT] | None = Field(description="Null is elastic.")


class CapacityChange(StrictObject):
    """The capacity of each direction of a link."""

    capacity: Annotated[Capacity, _NUMBER_OR_TEXT]
