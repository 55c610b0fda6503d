"""Parsed file contents, before validation against the rest of the input.

Every item has a `location`, such as "links.csv, line 4", for later error messages.
"""

import functools
import re
import unicodedata
from dataclasses import dataclass, field, replace

from splitcore.errors import InputError
from splitcore.text import limits
from splitcore.text.messages import quote_value

RawName = int | str
NodePosition = tuple[float, float]

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,19}")


@dataclass(frozen=True, slots=True)
class RawLink:
    """A link as listed in the input.

    `key`, `ports` and `name` distinguish parallel links. `cost` and `one_way` are None if the input
    does not give them.
    """

    location: str
    src: RawName
    dst: RawName
    capacity: float | None
    id: RawName | None = None
    cost: float | None = None
    key: str | None = None
    ports: tuple[str, str] | None = None
    one_way: bool | None = None
    name: str | None = None

    def make_reverse(self, index: int) -> RawLink:
        """Return the other direction of a two-way link, for a network that is directed."""
        name = index if self.id is None else self.id
        return replace(self, src=self.dst, dst=self.src, id=f"{name}-back")


@dataclass(frozen=True, slots=True)
class RawDemand:
    """A demand as listed in the input."""

    location: str
    src: RawName
    dst: RawName
    rate: float | None
    paths: tuple[tuple[RawName, ...], ...] = ()


@dataclass(frozen=True)
class RawTraffic:
    """Demands by time step. Without a time column, the only step is "".

    `verbatim` demands map one-to-one to routes; others are normalized first. `numbered` demands
    refer to a node by its index in the network file, even if another node has that number as its
    name. If `by_name` is set, the demands use no aliases.
    """

    source: str
    steps: dict[str, list[RawDemand]]
    verbatim: bool = False
    numbered: bool = False
    by_name: bool = False


@dataclass(frozen=True)
class RawNetwork:
    """A network as listed in the input.

    `ordered` means that the file lists every node, so that an index can identify one. `verbatim`
    links are not deduplicated, and the links of a `multigraph` are separate even if listed in both
    directions. `aliases` are alternative node names for demands: ids or labels, according to
    `alias_kind`. No path transits one of `hosts`. `order` is the user's row order for an unlabeled
    matrix. `unused` lists the fields that might hold a missing capacity. Generated demands run from
    `sources` to `sinks`, else among `sources`, else among all nodes, and skip `excluded_nodes`. An
    `elastic` network has elastic demands by default.
    """

    source: str
    edges: list[RawLink]
    directed: bool = False
    nodes: list[RawName] = field(default_factory=list)
    ordered: bool = False
    traffic: RawTraffic | None = None
    verbatim: bool = False
    multigraph: bool = False
    aliases: dict[str, RawName] = field(default_factory=dict)
    alias_kind: str = "id"
    hosts: list[RawName] = field(default_factory=list)
    order: list[RawName] = field(default_factory=list)
    unused: list[str] = field(default_factory=list)
    positions: dict[RawName, NodePosition] = field(default_factory=dict)
    sources: list[RawName] = field(default_factory=list)
    sinks: list[RawName] = field(default_factory=list)
    excluded_nodes: frozenset[RawName] = frozenset()
    elastic: bool = False


def parse_name(value: object) -> RawName:
    """Return a node's or link's name: an integer, or text without space around it."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return int(value)
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise InputError(f"expected a name, not {quote_value(value)}")
    text = str(value).strip()
    if not text:
        raise InputError("the name is empty")
    if len(text) > limits.NAME_LENGTH:
        raise InputError(f"{quote_value(text)} is longer than {limits.NAME_LENGTH:,} characters")
    if not text.isascii() and re.search("[\ud800-\udfff]", text):
        raise InputError(f"{quote_value(text)} is not valid Unicode")
    return value if isinstance(value, int) else text


@functools.lru_cache(maxsize=4096)
def parse_text_name(text: str) -> RawName:
    """Return a name from a format that has only text, where "7" is a number and "007" is not."""
    name = str(parse_name(text))
    return int(name) if _INTEGER.fullmatch(name) else name


def parse_flag(value: object) -> bool:
    """Parse a boolean from true or false, yes or no, on or off, 1 or 0."""
    word = str(value).strip().lower() if isinstance(value, int | str) else ""
    if word not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
        raise InputError(f"expected true or false, not {quote_value(value)}")
    return word in ("true", "yes", "on", "1")


def normalize_name(name: object) -> str:
    """Return the canonical form of `name` for comparison: a string in Unicode NFC, so 7
    equals "7"."""
    text = str(name)
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", text).replace("\xa0", " ").replace("\u200b", "")
