"""Validation of input with pydantic, and its errors in this product's words."""

from collections.abc import Collection, Iterator
from typing import Annotated, Any, ClassVar, NamedTuple

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator

from controller_app.config import values
from controller_app.model import scalars
from controller_app.model.settings import InvalidKeyError
from splitcore import InputError
from splitcore.text.messages import format_suggestion, quote_value

_MESSAGES = {
    "missing": "this key is missing",
    "list_type": "a list is needed here",
    "dict_type": "keys with values are needed here",
    "model_type": "keys with values are needed here",
}


def parse_with(parse: scalars.ValueParser) -> BeforeValidator:
    """Return the annotation that passes a field's single value through `parse`."""

    def parse_scalar(value: object) -> Any:
        if isinstance(value, list | dict):
            raise InputError("one value is needed here, not a list or a mapping")
        return parse(value)

    return BeforeValidator(parse_scalar)


DatapathId = Annotated[int, parse_with(values.parse_datapath_id)]
PortNumber = Annotated[int, parse_with(values.parse_port_number)]
Rate = Annotated[float, parse_with(scalars.parse_bounded_rate)]
Capacity = Annotated[float, parse_with(scalars.parse_capacity)]


def reject_unknown_key(key: str, known_keys: Collection[str], noun: str) -> None:
    """Raise InvalidKeyError, with a suggestion, unless `key` is one of `known_keys`."""
    if key not in known_keys:
        hint = format_suggestion(key, known_keys)
        raise InvalidKeyError(f"unknown {noun} {quote_value(key)}{hint}", key)


class InputModel(BaseModel):
    """Base of all validated input. Validators are built on first use, for a faster start."""

    model_config: ClassVar[ConfigDict] = ConfigDict(defer_build=True)


class StrictObject(InputModel):
    """A JSON object in which an unknown field is an error."""

    model_config = ConfigDict(extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, data: object) -> object:
        if not isinstance(data, dict):
            raise InputError(f"expected an object with {' or '.join(cls.model_fields)}")
        for key in data:
            reject_unknown_key(key, cls.model_fields, "field")
        return data


class InputFault(NamedTuple):
    """One validation error. `message` starts with the keys that lead to the value."""

    key_path: tuple[str | int, ...]
    message: str


def iter_faults(error: ValidationError) -> Iterator[InputFault]:
    """Yield each of pydantic's errors, with the message of our parser if it came from one."""
    for details in error.errors(include_url=False, include_input=False):
        cause = details.get("ctx", {}).get("error")
        keys = [part for part in details["loc"] if isinstance(part, str)]
        message = str(cause or _MESSAGES.get(details["type"], details["msg"]))
        if details["type"] == "missing" and len(keys) > 1:
            message = f"this entry has no {keys.pop()}"
        key_path = (*details["loc"], *getattr(cause, "key_path", ()))
        yield InputFault(key_path, ": ".join([*keys, message]))


def validate_json_data[M: BaseModel](model: type[M], data: object) -> M:
    """Return `data` as a `model`. Raises InputError that names the first invalid field."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        raise InputError(next(iter_faults(error)).message) from None
