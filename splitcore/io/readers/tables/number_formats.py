"""Rendering of workbook cells as displayed text, according to their number format."""

import datetime
import functools
import operator
import re
from decimal import Decimal
from typing import NamedTuple

_TOKEN = re.compile(r'"[^"]*"?|\[[^\]]*\]?|[\\_*].?|general|e[-+]|.', re.IGNORECASE | re.DOTALL)
_CONDITION = re.compile(r"\[(<=|>=|<>|<|>|=) *(-?[0-9]+(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?)\]")
_COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "=": operator.eq,
    "<>": operator.ne,
}
_PLACEHOLDERS = ("0", "#", "?", "@", "general")
# Suffixes for numbers that are displayed in thousands, millions or billions.
_SCALE_SUFFIXES = {1: ("k",), 2: ("m", "mm"), 3: ("g", "b", "bn"), 4: ("t",)}


class _FormatSection(NamedTuple):
    """One section of a number format: the `prefix` and `suffix` text, and the number's scaling.

    The number is divided by 1,000 ** `thousands` and zero-padded to `width` digits.
    """

    condition: tuple[str, float] | None
    prefix: str
    suffix: str
    has_number: bool
    thousands: int
    width: int


def render_cell(value: object, number_format: str, has_declared_unit: bool) -> str:
    """Return a cell as unambiguous text. Digits are never lost to rounding.

    `has_declared_unit` means that a heading or a title gives the unit, so "10k" is 10,000 of that
    unit.
    """
    if isinstance(value, datetime.datetime | datetime.time):
        return str(value).removesuffix(" 00:00:00")
    sections = _parse_format(number_format)
    if isinstance(value, str) and sections[0].suffix and re.fullmatch(r"\d+(\.\d\d?)?", value):
        # A number stored as text has the same unit as the numeric cells with this format.
        value = float(value)
    if isinstance(value, bool) or not isinstance(value, int | float):
        text = re.sub(r"[\r\n\0]+", " ", str(value))
        text_section = sections[-1]
        return (
            f"{text_section.prefix}{text}{text_section.suffix}"
            if "@" in number_format and text.strip()
            else text
        )
    section = next((s for s in sections if _is_applicable(s, value)), None)
    if section is None or value < 0 or not section.has_number:
        # Accounting formats show 0 as a dash, and a heat map hides its numbers.
        return (section and value > 0 and section.prefix.strip()) or _format_number(value)
    prefix, suffix = section.prefix, section.suffix
    if has_declared_unit and suffix.strip().lower() in _SCALE_SUFFIXES.get(section.thousands, ()):
        return _format_number(value)
    if exponent := 2 * suffix.count("%") - 3 * section.thousands:
        value = float(Decimal(repr(value)).scaleb(exponent))
    if re.fullmatch(r"(?i)([kmgt](b|bit|bps|b/s|bit/s)? |[kmgt]?(bps|b/s|bit/s)):? *", prefix):
        prefix, suffix = "", " " + prefix.strip(": ")
    return f"{prefix}{_format_number(value).zfill(section.width)}{suffix}".strip()


def _format_number(number: float) -> str:
    # Next to text with a decimal comma, 1.234 could parse as 1234; 1.2340 cannot.
    return re.sub(r"^([0-9]{1,3}\.[0-9]{3})$", r"\g<1>0", repr(number)).removesuffix(".0")


def _is_applicable(section: _FormatSection, value: float) -> bool:
    if section.condition is None:
        return True
    sign, limit = section.condition
    return bool(_COMPARISONS[sign](value, limit))


@functools.lru_cache(maxsize=1024)
def _parse_format(number_format: str) -> list[_FormatSection]:
    parts: list[list[str]] = [[]]
    for token in _TOKEN.findall(number_format[:255]):
        if token == ";":
            parts.append([])
        else:
            parts[-1].append(token)
    return [_parse_section(tokens) for tokens in parts]


def _parse_section(tokens: list[str]) -> _FormatSection:
    match = next(filter(None, map(_CONDITION.fullmatch, tokens)), None)
    condition = (match[1], float(match[2])) if match else None
    digits = [index for index, token in enumerate(tokens) if token.lower() in _PLACEHOLDERS]
    if not digits:
        return _FormatSection(condition, _extract_literal_text(tokens), "", False, 0, 0)
    prefix, rest = tokens[: digits[0]], tokens[digits[-1] + 1 :]
    number = "".join(tokens[digits[0] : digits[-1] + 1])
    # Commas that follow the last digit, or stand before the decimal point, scale the number.
    commas = re.findall(r",+(?=\.)", number) + re.findall(r"^\.?(,*)", "".join(rest))
    width = len(number) if set(number) == {"0"} else 0
    return _FormatSection(
        condition,
        _extract_literal_text(prefix),
        _extract_literal_text(rest),
        True,
        len("".join(commas)),
        width,
    )


def _extract_literal_text(tokens: list[str]) -> str:
    """Return the literal text in `tokens`, ignoring padding, colors and currency signs."""
    text = ""
    for token in tokens:
        if token.startswith("[$"):
            text += token[2:].rstrip("]").partition("-")[0]
        elif token[0] in '"\\':
            text += token[1:].removesuffix('"')
        elif token[0] not in "[_*,.":
            text += token
    return text if re.search(r"[\w%]", text) else ""
