"""Parsers of single values, as text (the configuration, a flag) or as JSON (the API)."""

import re
from collections.abc import Callable, Sequence
from typing import Any

from splitcore import InputError
from splitcore.text.messages import format_suggestion, quote_value
from splitcore.text.units import parse_number, parse_rate

ValueParser = Callable[[object], Any]
_BOOLEAN_WORDS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
MAX_RATE = 1e12  # Mb/s


def make_int_parser(low: int, high: int) -> Callable[[object], int]:
    """Return a parser for integers from `low` to `high`, inclusive."""

    def parse_int(value: object) -> int:
        digits = isinstance(value, str) and re.fullmatch(r"\s*[0-9]{1,20}\s*", value)
        number = int(digits[0]) if digits else value
        if type(number) is not int or not low <= number <= high:
            raise InputError(f"{quote_value(value)} is not a whole number from {low} to {high}")
        return number

    return parse_int


def make_float_parser(low: float, high: float) -> ValueParser:
    """Return a parser for real numbers from `low` to `high`, inclusive."""

    def parse_float(value: object) -> float:
        if not low <= (parsed := parse_number(value)) <= high:
            raise InputError(f"{quote_value(value)} is not from {low:g} to {high:g}")
        return parsed

    return parse_float


def parse_utilization(value: object) -> float:
    """Read a fraction of 1, or a percentage with its sign."""
    if (text := str(value).strip()).endswith("%"):
        return float(make_float_parser(0, 100)(text[:-1])) / 100
    return float(make_float_parser(0, 1)(value))


def parse_bounded_rate(value: object) -> float:
    """Parse a rate, which may have a unit, into Mb/s. It may not exceed MAX_RATE."""
    if (parsed := parse_rate(value)) > MAX_RATE:
        raise InputError(f"{quote_value(value)} is beyond the limit of {MAX_RATE:g} Mb/s")
    return parsed


def parse_capacity(value: object) -> float:
    """Parse a link's capacity into Mb/s. It must be at least 1 kb/s."""
    if (parsed := parse_bounded_rate(value)) < 1e-3:
        raise InputError(f"{quote_value(value)} is below 1 kb/s; to stop using a link, drain it")
    return parsed


def make_choice_parser(options: Sequence[str]) -> ValueParser:
    """Return a parser that accepts one of the options, in upper or lower case."""

    def parse_choice(value: object) -> str:
        if (text := str(value).strip().lower()) not in options:
            hint = format_suggestion(value, options)
            raise InputError(f"{quote_value(value)} is not one of {', '.join(options)}{hint}")
        return text

    return parse_choice


def parse_bool(value: object) -> bool:
    """Parse a boolean, or one of the words that stand for true or false."""
    if (text := str(value).strip().lower()) not in _BOOLEAN_WORDS:
        raise InputError(f"{quote_value(value)} is neither true nor false")
    return _BOOLEAN_WORDS[text]


def make_range_parser(high: int) -> Callable[[object], range]:
    """Return a parser for `FIRST-LAST`, an inclusive range within 1 to `high`."""

    def parse_range(value: object) -> range:
        bounds = re.fullmatch(r"\s*([0-9]{1,10})\s*-\s*([0-9]{1,10})\s*", str(value))
        if not bounds or not 1 <= int(bounds[1]) <= int(bounds[2]) <= high:
            raise InputError(f"{quote_value(value)} is not a range FIRST-LAST within 1-{high}")
        return range(int(bounds[1]), int(bounds[2]) + 1)

    return parse_range


def parse_label_range(value: object) -> range:
    """Parse the range of VLAN ids that may serve as labels."""
    if len(label_range := make_range_parser(4094)(value)) < 2:
        raise InputError(f"{quote_value(value)} is one label, and two at least are needed")
    return label_range


def parse_slot_count(value: object) -> int:
    """Parse the number of hash slots in a group, which is a power of two."""
    return int(make_choice_parser(("16", "32", "64", "128", "256"))(value))
