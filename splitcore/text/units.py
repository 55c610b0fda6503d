"""Parsing and formatting of numbers and rates. Internally, a rate is a float in Mb/s."""

import math
import re
import unicodedata
from numbers import Real
from typing import Any, NamedTuple

from splitcore.errors import InputError
from splitcore.problem import MAX_MAGNITUDE, MIN_MAGNITUDE
from splitcore.text.messages import quote_value


class RateUnit(NamedTuple):
    """A unit of rate: `bits` times 10**`exponent` Mb/s."""

    exponent: int = 0
    bits: int = 1


BITS, KILOBITS, MEGABITS = RateUnit(-6), RateUnit(-3), RateUnit()

_EXPONENTS = {"": -6, "k": -3, "m": 0, "g": 3, "t": 6}
_PREFIX_SYMBOLS = {"kilo": "k", "mega": "m", "giga": "g", "tera": "t"}
_BINARY = {"ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}
_PER_SECOND = r" ?(?:/|per|a) ?(?:s|se[ck]|second)"
_UNIT = re.compile(
    r"(kilo|mega|giga|tera|[kmgt]?)[ -]?"
    rf"(|b|bits?|bps|bitps|(?:b|bits?|ig){_PER_SECOND}|be|e|ig|ige)",
    re.IGNORECASE | re.ASCII,
)
_BYTES = re.compile(
    rf"(?i:(kilo|mega|giga|tera|[kmgt]i?|)(?:bi)?[ -]?(?:byte|octet)s?(?:{_PER_SECOND}|ps))"
    rf"|([KMGT]i)B(?:{_PER_SECOND}|ps)",
    re.ASCII,
)
# GB/s is ambiguous: it is also used for gigabits per second.
_AMBIGUOUS_BYTES = re.compile(rf"[kKmMgGtT]?i?(B(ps|{_PER_SECOND})?|[bB]ytes?)")
_PLAIN = re.compile(r"[0-9]{1,30}(\.[0-9]{1,30})?([eE][+-]?[0-9]{1,2})?")
_QUANTITY = re.compile(r"([+-]?)([0-9.,][0-9.,'_ ]*)(?:[eE]([+-]?[0-9]{1,4}))? ?(.*)")
_MAX_TEXT_LENGTH = 100
_UNIT_HINT = "use b/s, kb/s, Mb/s, Gb/s, Tb/s or byte/s"


def parse_rate(value: object, unit: RateUnit = MEGABITS, decimal: str | None = None) -> float:
    """Return Mb/s from a number or from text such as "10G", "2.5 Gb/s" or "100Mbps".

    A unitless number is in `unit`. `decimal` is the file's decimal mark, if known.
    """
    number, suffix = _split_number_and_unit(value, decimal)
    effective_unit = _parse_unit(suffix) if suffix else unit
    if effective_unit is None:
        raise InputError(
            f"{quote_value(value)} has the unknown unit {quote_value(suffix)}; {_UNIT_HINT}"
        )
    exponent, number = effective_unit.exponent, number * effective_unit.bits
    return _validate_number(
        number * 10**exponent if exponent >= 0 else number / 10**-exponent, value
    )


def parse_number(value: object, decimal: str | None = None) -> float:
    """Return a finite number that is not negative and has no unit."""
    number, suffix = _split_number_and_unit(value, decimal)
    if suffix:
        raise InputError(f"{quote_value(value)} is not a number")
    return _validate_number(number, value)


def require_unit(text: object) -> RateUnit:
    """Return a unit of rate from text such as "Gb/s", "kbps" or "bytes per second"."""
    unit = (
        _parse_unit(_normalize_number_text(text).replace("_", " "))
        if isinstance(text, str)
        else None
    )
    if unit is None:
        raise InputError(f"unknown unit {quote_value(text)}; {_UNIT_HINT}")
    return unit


def _parse_unit(text: str) -> RateUnit | None:
    if match := _BYTES.fullmatch(text):
        prefix = (match[1] or match[2] or "").lower()
        if prefix in _BINARY:
            return RateUnit(BITS.exponent, 8 * _BINARY[prefix])
        return RateUnit(_EXPONENTS[_PREFIX_SYMBOLS.get(prefix, prefix)], 8)
    if _AMBIGUOUS_BYTES.fullmatch(text):
        raise InputError(
            f"the unit {quote_value(text)} could mean bytes; "
            f"write Mb/s for bits, or Mbyte/s for bytes"
        )
    match = _UNIT.fullmatch(text)
    if not match or not (match[1] or match[2].lower() not in ("", "be", "e", "ig", "ige")):
        return None
    prefix = match[1].lower()
    return RateUnit(_EXPONENTS[_PREFIX_SYMBOLS.get(prefix, prefix)])


def find_decimal_marks(text: str) -> set[str]:
    """Return the decimal marks under which `text` starts with a well-formed number."""
    match = _QUANTITY.fullmatch(_normalize_number_text(text))
    return {
        mark for mark in ".," if match and _normalize_digits(match[2].strip(), mark) is not None
    }


def format_rate(rate: float) -> str:
    """Format `rate`, given in Mb/s, in the largest fitting unit, to four significant digits."""
    for unit, size in (("Tb/s", 1e6), ("Gb/s", 1e3), ("Mb/s", 1.0), ("kb/s", 1e-3)):
        if rate >= size * 0.99995:
            return f"{rate / size:.4g} {unit}"
    return f"{rate * 1e6:.4g} b/s" if rate else "0"


def _normalize_number_text(text: str) -> str:
    text = unicodedata.normalize("NFKC", text[:_MAX_TEXT_LENGTH])
    return " ".join(text.replace("−", "-").replace("’", "'").split())


def _split_number_and_unit(value: Any, decimal: str | None) -> tuple[float, str]:
    if not isinstance(value, str | bool) and isinstance(value, int | float | Real):
        return (math.inf if isinstance(value, int) and abs(value) > 1e308 else float(value)), ""
    if not isinstance(value, str) or len(value) > _MAX_TEXT_LENGTH:
        raise InputError(f"{quote_value(value)} is not a number")
    if decimal != "," and _PLAIN.fullmatch(value):
        return float(value), ""
    text = _normalize_number_text(value)
    if text.lower().lstrip("+-.") in ("inf", "infinity", "nan", "∞"):
        return math.inf, ""
    match = _QUANTITY.fullmatch(text)
    if not match:
        raise InputError(f"{quote_value(value)} is not a number")
    sign, body, exponent, suffix = match.groups()
    point, comma = (_normalize_digits(body.strip(), mark) for mark in ".,")
    if decimal is None and "," in body and point and comma:
        raise InputError(
            f"{quote_value(value)} is ambiguous: the comma could mark thousands or decimals; "
            f"write {point} or {comma}"
        )
    digits = (point or comma) if decimal is None else comma if decimal == "," else point
    if digits is None:
        mark = f" with {quote_value(decimal)} as the decimal mark" if point or comma else ""
        raise InputError(f"{quote_value(value)} is not a number{mark}")
    return float(f"{sign}{digits}e{exponent or 0}"), suffix


def _normalize_digits(body: str, mark: str) -> str | None:
    """Rewrite a number for `float`, if it is well formed with `mark` as its decimal mark."""
    integer_part, _, fraction = body.partition(mark)
    # Groups of three, or the Indian groups of two before the last three.
    grouped = r"[1-9][0-9]{0,2}([.,'_ ])(?:(?:[0-9]{3}\1)*|(?:[0-9]{2}\1)+)[0-9]{3}"
    if re.fullmatch(grouped, integer_part):
        integer_part = re.sub("[^0-9]", "", integer_part)
    if not (integer_part + fraction).isdigit():
        return None
    return f"{integer_part}.{fraction}" if fraction else integer_part


def _validate_number(number: float, value: object) -> float:
    if not math.isfinite(number):
        raise InputError(f"{quote_value(value)} is not a finite number")
    if number < 0:
        raise InputError(f"{quote_value(value)} is negative")
    if number and not MIN_MAGNITUDE <= number <= MAX_MAGNITUDE:
        raise InputError(
            f"{quote_value(value)} is not 0 or between {MIN_MAGNITUDE:g} and {MAX_MAGNITUDE:g}"
        )
    return abs(number)
