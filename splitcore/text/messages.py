"""Message formatting shared by all readers: quoted values, truncated lists and suggestions."""

import difflib
import logging
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from splitcore.errors import InputError

log_note = logging.getLogger("splitcore.formats").warning

_MAX_QUOTED_LENGTH = 60


def parse_field[T](location: str, field_name: str, parse: Callable[..., T], *arguments: Any) -> T:
    """Return `parse(*arguments)`. Prefix any InputError with `location` and `field_name`."""
    try:
        return parse(*arguments)
    except InputError as error:
        raise InputError(f"{location}: {field_name}: {error}") from None


def quote_value(value: object) -> str:
    """Format an input value for a message, truncated and on one line."""
    if isinstance(value, dict | list | tuple):
        return "a mapping" if isinstance(value, dict) else "a list"
    if value is None:
        return "an empty value"
    text = value if isinstance(value, str) else str(value)
    text = text if len(text) <= _MAX_QUOTED_LENGTH else text[:_MAX_QUOTED_LENGTH] + "..."
    return repr(text) if isinstance(value, str) else text


def format_count(number: int, noun: str) -> str:
    """Return "1 link" or "1,200 links"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def format_truncated_list(items: Sequence[object], max_items: int = 3) -> str:
    """Join the first `max_items` items and append the count of the remaining ones."""
    rest = f" and {len(items) - max_items:,} more" if len(items) > max_items else ""
    return ", ".join(map(str, items[:max_items])) + rest


def format_suggestion(word: object, known: Iterable[object]) -> str:
    """Return "; did you mean 'x'?" for the nearest known name, or nothing if none is near."""
    names = {str(name).casefold(): str(name) for name in known}
    nearest = difflib.get_close_matches(
        str(word).casefold()[:_MAX_QUOTED_LENGTH], names, n=1, cutoff=0.5
    )
    return f"; did you mean {quote_value(names[nearest[0]])}?" if nearest else ""
