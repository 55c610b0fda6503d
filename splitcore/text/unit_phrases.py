"""Extraction of units from free text: titles, headings and comments."""

import functools
import re
import unicodedata
from collections.abc import Iterable

_PREFIX = r"(?:(?:kilo|mega|giga|tera|peta|kibi|mebi|gibi|tebi)[ -]?|[kmgtp]i?)"
_TIME = r"(?:[0-9]+ ?)?(?:s|secs?|seconds?|ms|mins?|minutes?|h|hr|hours?|days?|months?)"
_DATA_UNIT = r"(?:b|bits?|bytes?|octets?|p|packets?|pkts?|frames?)"
# These match as units in any context, although not all of them are supported.
RATE_PATTERN = (
    rf"(?:{_PREFIX}?{_DATA_UNIT}(?: ?/ ?| per | ?per ?| a ){_TIME}|{_PREFIX}?(?:b|bit|byte|p)ps"
    rf"|(?:{_PREFIX}(?:bits?|bytes?)|bits|bytes|gigs?)(?:/| per )[a-z]+"
    r"|[kmgt]bits?|(?:kilo|mega|giga|tera)bits)"
)
# These match as units only after "in" or an opening bracket.
AMOUNT_PATTERN = (
    rf"(?:{_PREFIX}?(?:bytes?|octets)|{_PREFIX}(?:b|bits?)|(?<!^)bits|packets|pkts|erlangs?|percent|%"
    r"|gigs?|thousands|millions|billions|[a-z]+ per second)"
)
_END = r"(?= ?(?:$|[)\].:]))"
_DECLARED_UNIT = re.compile(
    "|".join(
        (
            r"^\W*(?:(?:capacity|rate|demand|traffic) )?units? ?[:=] ?(?:in )?(.+?)[ .]*$",
            rf"(?:\bin|\b(?:units?|multiples) of) ([0-9][0-9.,^e ]*{RATE_PATTERN}){_END}",
            rf"\b((?:hundreds|thousands|millions|billions) of {RATE_PATTERN})\b",
            r"(?<![0-9] )(?<![a-z0-9])([x×*] ?(?:10{2,}|10\^[0-9]+|1e[0-9]+))(?= ?(?:$|[)\]]))",
            rf"\b([0-9][0-9.,]{{0,20}} ?{_PREFIX}?(?:bytes|octets) ?(?:/|per) ?{_TIME})\b",
            # In "10 Gb/s backbone" the unit belongs to its number.
            rf"(?<![0-9] )(?<![a-z0-9/])({RATE_PATTERN}|{_PREFIX}?(?:bytes|octets))(?![a-z/])",
            rf"(?:\bin |[(\[]|^)({AMOUNT_PATTERN}){_END}",
        )
    ),
    re.IGNORECASE,
)
_ROLE_KEYWORDS = {
    "capacity": re.compile(r"capacit|link|speed|cable|interface", re.IGNORECASE),
    "rate": re.compile(r"demand|traffic|matrix|flow|\brates?\b", re.IGNORECASE),
}
_UNIT_CELL = re.compile(r"^\W*((?:\w+ )?units?):?\t+(?=[^\t]+$)", re.IGNORECASE)
_MAX_TEXT_LENGTH = 1_000


def normalize_text(text: str) -> str:
    """Return `text` in NFKC form, with ASCII brackets and collapsed whitespace."""
    text = (
        unicodedata.normalize("NFKC", text[:_MAX_TEXT_LENGTH]).replace("【", "[").replace("】", "]")
    )
    return " ".join(text.split())


def find_declared_unit(lines: Iterable[str], role: str) -> str:
    """Return the unit that `lines` declare for `role` ("capacity" or "rate"), or "".

    Tabs separate the cells of a line. If several units are candidates, they are joined with "and",
    so that parsing the result fails.
    """
    clause_units = [
        (clause, next(filter(None, match.groups())))
        for line in lines
        for cell in _UNIT_CELL.sub(r"\1: ", line[:_MAX_TEXT_LENGTH]).split("\t")
        for clause in re.split(r"[;,] |\. | and ", normalize_text(cell).replace("_", " "))
        for match in _DECLARED_UNIT.finditer(clause)
    ]
    role_units = [unit for clause, unit in clause_units if _ROLE_KEYWORDS[role].search(clause)]
    units = [unit for _, unit in clause_units]
    if len(set(units)) > 1 and len(role_units) < len(units):
        others = [unit for clause, unit in clause_units if not is_about_other_role(clause, role)]
        units = others or units
    return " and ".join(dict.fromkeys(units))


@functools.lru_cache(maxsize=1024)
def is_unit(text: str) -> bool:
    """Return whether `text` is exactly a rate unit. "Gbit" alone may be a link type."""
    return bool(re.fullmatch(rf"{RATE_PATTERN}(?<!bit)", normalize_text(text), re.IGNORECASE))


def is_about_other_role(text: str, role: str) -> bool:
    """Return whether `text` mentions the other role (capacity or rate) and not `role`."""
    mentioned_roles = {kind for kind, words in _ROLE_KEYWORDS.items() if words.search(text)}
    return bool(mentioned_roles) and role not in mentioned_roles
