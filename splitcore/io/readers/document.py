"""JSON and YAML as plain data, and strict reading of the mappings in it."""

import json
from collections.abc import Callable, Collection, Iterator
from typing import Any

from splitcore.errors import InputError
from splitcore.io.raw_model import parse_text_name
from splitcore.text import limits, yaml_parser
from splitcore.text.messages import format_suggestion, parse_field, quote_value


def parse_document(text: str, name: str) -> Any:
    """Return the data in a JSON or YAML text."""
    if text.lstrip().startswith(("{", "[", "//", "/*")):
        containers = text.count("{") + text.count("[")
        limits.check_limit(limits.JSON_CONTAINERS, containers, "objects and lists", name)
        try:
            return json.loads(
                yaml_parser.normalize_spaces(text),
                object_pairs_hook=lambda pairs: _build_unique_dict(pairs, name),
            )
        except json.JSONDecodeError as error:
            # YAML's flow style starts as JSON does.
            if not name.lower().endswith((".yaml", ".yml")):
                raise InputError(_format_json_error(error, name)) from None
        except RecursionError:
            raise InputError(f"{name}: nested too deeply") from None
        except InputError:
            raise
        except ValueError:
            raise InputError(f"{name}: a number has thousands of digits") from None
    return yaml_parser.load_yaml(text, name, parse_text_name)


def _format_json_error(error: json.JSONDecodeError, name: str) -> str:
    before, after = error.doc[: error.pos].rstrip(), error.doc[error.pos :].lstrip()
    reason = f"{error.msg.removesuffix(' at')} at {quote_value(after[:20])}"
    if not after:
        reason = "the file ends too early"
    elif after[0] in "/#":
        reason = "JSON has no comments; remove it, or use YAML"
    elif (before.endswith(",") and after[0] in "]}") or "trailing comma" in error.msg:
        reason = "remove the comma before the closing bracket"
    elif after[0] in "'“”„":
        reason = f'text takes straight double quotes ("), not {after[0]}'
    return f"{name}, line {error.lineno}, column {error.colno}: not valid JSON: {reason}"


def _build_unique_dict(pairs: list[tuple[str, Any]], name: str) -> dict[str, Any]:
    mapping = dict(pairs)
    if len(mapping) == len(pairs):
        return mapping
    mapping.clear()
    for key, value in pairs:
        if key in mapping:
            raise InputError(
                f"{name}: the key {quote_value(key)} is repeated in one object, "
                f"with {quote_value(mapping[key])} and {quote_value(value)}"
            )
        mapping[key] = value
    return mapping


class DocumentRecord:
    """One mapping of a document. Keys are case-insensitive, and errors include the source
    location."""

    def __init__(self, data: object, source: str, path: str = "") -> None:
        self.source, self.path = source, path
        self._lines = getattr(data, "lines", {})
        self.location = self._format_location(getattr(data, "line", None) if path else None)
        if not isinstance(data, dict):
            raise InputError(f"{self.location}: expected keys and values, not {quote_value(data)}")
        self._keys = {key.strip().lower(): key for key in data}
        self.data: dict[str, Any] = data
        if len(self._keys) < len(data):
            duplicate_key = next(key for key in data if self._keys[key.strip().lower()] != key)
            raise InputError(
                f"{self.location}: the key {quote_value(duplicate_key)} is given twice"
            )

    def __contains__(self, key: str) -> bool:
        return key in self._keys

    def validate_keys(self, allowed_keys: Collection[str]) -> None:
        """Raise InputError for any key that is not in `allowed_keys`."""
        for key, original_key in self._keys.items():
            if key not in allowed_keys:
                hint = (
                    format_suggestion(key, allowed_keys)
                    or f"; the keys are {', '.join(allowed_keys)}"
                )
                if key[:1].isdigit() and self.data[original_key] is None:
                    hint = "; inside { } a comma ends a value, so write numbers as 2.5 and 1000"
                raise InputError(
                    f"{self.get_key_location(key)}: unknown key {quote_value(original_key)}{hint}"
                )

    def get_raw(self, key: str) -> Any:
        """Return a value unchecked, or None."""
        return self.data[self._keys[key]] if key in self._keys else None

    def get_optional[T](self, key: str, parse: Callable[[Any], T]) -> T | None:
        """Return a parsed value, or None if it is absent or null."""
        value = self.get_raw(key)
        return None if value is None else parse_field(self.get_key_location(key), key, parse, value)

    def get_required[T](self, key: str, parse: Callable[[Any], T]) -> T:
        """Return the parsed value of `key`. Raise InputError if it is absent or null."""
        value = self.get_optional(key, parse)
        if value is None:
            reason = "has no value" if key in self else "is missing"
            raise InputError(f"{self.get_key_location(key)}: {quote_value(key)} {reason}")
        return value

    def iter_records(self, key: str, limit: int) -> Iterator[DocumentRecord]:
        """Return the mappings in a list of at most `limit`; an absent list is empty."""
        items = self.get_optional(key, parse_list) or []
        limits.check_limit(limit, len(items), key, self.source)
        prefix = f"{self.path}." if self.path else ""
        return (
            DocumentRecord(item, self.source, f"{prefix}{key}[{index}]")
            for index, item in enumerate(items)
        )

    def get_key_location(self, key: str) -> str:
        """Return the source location of `key`, with its line number if known."""
        line = self._lines.get(self._keys.get(key))
        return self._format_location(line) if line else self.location

    def _format_location(self, line: int | None) -> str:
        if line:
            return f"{self.source}, line {line}"
        return f"{self.source}, {self.path}" if self.path else self.source


def parse_list(value: object) -> list[Any]:
    """Return a value that must be a list."""
    if not isinstance(value, list):
        raise InputError(f"expected a list, not {quote_value(value)}")
    return value
