"""Synonyms for link and demand fields in table headers and graph attributes."""

import functools
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass

from splitcore.text import unit_phrases

FieldSynonyms = dict[str, frozenset[str]]

_SPEED = "bw bandwidth mbps"
_DEVICES = "node switch router device"
_ENDPOINT_NOUNS = f"{_DEVICES} host site city pop dpid id name end"
_PORTS = "port interface intf iface if ifname portname portno portid portnumber termination"
_PEERS = "peer neighbor neighbour"
_SRC, _DST = "src source from origin orig a start", "dst dest destination target to b z end"


def _make_word_set(text: str) -> frozenset[str]:
    return frozenset(text.split())


def _combine_words(firsts: str, seconds: str) -> frozenset[str]:
    """Return both concatenations of each word pair, to match "Source Router" and "device_a"."""
    pairs = itertools.product(firsts.split(), seconds.split())
    return frozenset(word for one, other in pairs for word in (one + other, other + one))


def _make_endpoint_synonyms(standalone: str, qualifiers: str) -> frozenset[str]:
    return _make_word_set(standalone) | _combine_words(
        f"{standalone} {qualifiers}", _ENDPOINT_NOUNS
    )


DEVICES = _make_word_set(_DEVICES)
# Fallback synonyms, which match only if no field has a preferred name for the role.
_FALLBACK_SYNONYMS = {
    "src": _make_word_set("sideadevice terminationadevice aenddevice nodeobjectname") | DEVICES,
    "dst": _make_word_set("sidebdevice terminationbdevice zenddevice remotenodeobjectname")
    | _make_word_set(_PEERS)
    | _combine_words(_PEERS, _DEVICES),
    "capacity": _combine_words("max maximum port", "bw bandwidth capacity speed")
    | _make_word_set("linkbw"),
    "src_port": _make_word_set("port interface"),
    "cost": _combine_words("ospf isis", "metric cost weight")
    - _make_word_set("ospfcost ospfweight")
    | _make_word_set("ospf isis linkweight linkmetric"),
}
_FALLBACK_WORDS = frozenset().union(*_FALLBACK_SYNONYMS.values())
ENDPOINT_FIELDS = {
    "src": _make_endpoint_synonyms(f"{_SRC} ingress sender", "1 local")
    | {*"oui"}
    | _FALLBACK_SYNONYMS["src"],
    "dst": _make_endpoint_synonyms(f"{_DST} egress sink receiver", "2 remote")
    | {*"dvj"}
    | _FALLBACK_SYNONYMS["dst"],
}
ONE_WAY = _make_word_set("directed oneway unidirectional")
TWO_WAY = _make_word_set("bidirectional bidir twoway bothways undirected")
_DIRECTION = {"direction": _make_word_set("direction") | ONE_WAY | TWO_WAY}
LINK_FIELDS = ENDPOINT_FIELDS | {
    "capacity": _FALLBACK_SYNONYMS["capacity"]
    | _make_word_set(
        f"capacity cap speed rate linkspeed linkcapacity linkbandwidth linkrate {_SPEED}"
    ),
    "cost": _FALLBACK_SYNONYMS["cost"]
    | _make_word_set(
        "cost weight metric igp igpmetric igpweight igpcost ospfcost ospfweight linkcost"
    ),
    "id": _make_word_set("id linkid link edgeid"),
    "cable": _combine_words("cable circuit", "id no number name label")
    | _make_word_set("cable circuit key"),
    "src_port": _combine_words(f"{_SRC} 1 local aend tail", _PORTS)
    | _make_word_set("sideaname sidea sport")
    | _FALLBACK_SYNONYMS["src_port"],
    "dst_port": _combine_words(f"{_DST} 2 remote zend head {_PEERS}", _PORTS)
    | _make_word_set("sidebname sideb dport"),
    "src_type": _combine_words(_SRC, "type role kind"),
    "dst_type": _combine_words(_DST, "type role kind"),
    "name": _make_word_set("name linkname"),
    **_DIRECTION,
}
DEMAND_FIELDS = ENDPOINT_FIELDS | {
    "rate": _make_word_set(
        f"rate demand traffic volume value load demandvalue throughput amount {_SPEED}"
    ),
    "time": _make_word_set(
        "time timestamp datetime date day hour minute step t interval epoch "
        "times timesec timeseconds timems timeutc timestep timeslot"
    ),
    **_DIRECTION,
}
_DEVICE_ENDPOINTS = _combine_words(f"{_SRC} {_DST} 1 2 local remote", _DEVICES)
_SITE_ENDPOINTS = _combine_words(f"{_SRC} {_DST} 1 2 local remote", "site city pop")
_ANY_UNIT = _make_word_set("unit units uom unitofmeasure")


@dataclass(frozen=True)
class ParsedHeading:
    """A parsed field name: "Capacity (Gb/s)" has `word` "capacity" and `unit` "Gb/s".

    If `is_fallback` is set, the field matches only if no other field matches its role.
    """

    word: str
    unit: str = ""
    is_fallback: bool = False

    def get_role(self, fields: FieldSynonyms) -> str | None:
        """Return the role in `fields` that this heading matches, or None."""
        return next((role for role, words in fields.items() if self.word in words), None)


@functools.lru_cache(maxsize=4096)
def parse_heading(text: str) -> ParsedHeading:
    """Parse a field name such as "Source", "capacity_gbps", "BW [Mbit/s]" or "bytes_per_second"."""
    text = unit_phrases.normalize_text(text[:100])
    match = re.fullmatch(r"(.*?)[(\[](?:in )?(.*)[)\]]", text) or re.fullmatch(
        r"(?i)(.*?)(?:[ _]in[ _])?([kmgt]?(?:bps|b/s|bit/s|bits/s)|[kmgt]bits?|(?<=[ _])[kmgt]b)",
        text,
    )
    if match:
        word = normalize_field_name(match[1] or "mbps")
        return ParsedHeading(word, match[2].strip(), word in _FALLBACK_WORDS)
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|_", " ", text)
    if match := re.search(
        rf"(?i)(?:\bin )?\b({unit_phrases.RATE_PATTERN}\b|(?<= ){unit_phrases.AMOUNT_PATTERN}$)",
        spaced,
    ):
        rest = spaced[: match.start()] + spaced[match.end() :]
        return ParsedHeading(normalize_field_name(rest) or "mbps", match[1], is_fallback=True)
    return ParsedHeading(
        normalize_field_name(text), "", normalize_field_name(text) in _FALLBACK_WORDS
    )


def normalize_field_name(text: str) -> str:
    """Return `text` case-folded, with only its letters and digits, for comparing field names."""
    return re.sub(r"[\W_]", "", unit_phrases.normalize_text(text).casefold())


def select_best_matches(role: str, candidates: dict[int, ParsedHeading]) -> list[int]:
    """Return the indices of the `candidates` that best match `role`."""
    candidates = {
        index: head for index, head in candidates.items() if not head.is_fallback
    } or candidates
    # A date column and a time-of-day column combine into one timestamp.
    if role == "time":
        return list(candidates)
    if exact := [index for index, head in candidates.items() if head.word == role]:
        return exact
    if (
        role in ENDPOINT_FIELDS
        and len(words := {index: head.word for index, head in candidates.items()}) > 1
    ):
        # Next to "source" or "source device", a "source site" column is only metadata.
        shortest = min(words.values(), key=len)
        if len(shortest) > 1 and all(shortest in word for word in words.values()):
            return [index for index, word in words.items() if word == shortest]
        if all(word in _DEVICE_ENDPOINTS or word in _SITE_ENDPOINTS for word in words.values()):
            return [index for index, word in words.items() if word in _DEVICE_ENDPOINTS] or list(
                candidates
            )
    return list(candidates)


def find_unit_field(
    names: Sequence[str], word: str, synonyms: frozenset[str], values: Sequence[object] = ()
) -> int | None:
    """Return the index of the field that holds the unit of the field `word`, such as "speed_unit".

    Fall back to a field whose value is a unit, unless its name marks it as another field's unit.
    """
    words = [normalize_field_name(name) for name in names]
    exact_names, synonym_names = (
        _combine_words(text, "unit units") for text in (word, " ".join(synonyms))
    )
    name_matches = (
        index
        for known in (exact_names, synonym_names, _ANY_UNIT)
        for index, w in enumerate(words)
        if w in known
    )
    value_matches = (
        index
        for index, (name, value) in enumerate(zip(words, values, strict=False))
        if "unit" not in name and isinstance(value, str) and unit_phrases.is_unit(value[:50])
    )
    return next(itertools.chain(name_matches, value_matches), None)
