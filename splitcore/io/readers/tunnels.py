"""Lists of the paths that each pair may use."""

import re
from collections.abc import Iterator
from itertools import groupby, pairwise

from splitcore.errors import InputError
from splitcore.io.raw_model import (
    RawDemand,
    RawName,
    RawNetwork,
    RawTraffic,
    normalize_name,
    parse_text_name,
)
from splitcore.text import limits
from splitcore.text.messages import parse_field, quote_value

_FIGRET = re.compile(r"([^\s:]+)\s+([^\s:]+)\s*:(.*)")
_YATES_PAIR = re.compile(r"\S+\s+->\s+\S+\s*:")
_YATES_HOP = re.compile(r"\(([^(),]*),([^(),]*)\)")
_NODE_SEPARATOR = re.compile(r"->|[>→,;]")


def read_tunnels(text: str, source: str, network: RawNetwork) -> RawTraffic:
    """Return a demand without a rate for each path in the list."""
    limits.check_limit(limits.ROWS, max(map(text.count, "\n,")), "lines or paths", source)
    node_names = {*map(normalize_name, network.nodes), *network.aliases}
    flows = []
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if not line or line[0] == "#" or _YATES_PAIR.fullmatch(line):
            continue
        location = f"{source}, line {number}"
        for endpoints, words in _parse_paths(line, location, node_names):
            src, dst, *path = (
                parse_field(location, "node", parse_text_name, word)
                for word in (*endpoints, *words)
            )
            flows.append(RawDemand(location, src, dst, None, (tuple[RawName, ...](path),)))
    if not flows:
        raise InputError(f"{source}: there are no tunnels in it")
    return RawTraffic(source, {"": flows})


def _parse_paths(
    line: str, location: str, node_names: set[str]
) -> Iterator[tuple[tuple[str, str], list[str]]]:
    """Yield the ends and the nodes of each path on a line."""
    if line.startswith("[("):
        nodes = _parse_yates_path(line, location, node_names)
    elif (pair := _FIGRET.fullmatch(line)) and not set(line.split()) <= node_names:
        for path in filter(str.strip, re.split("[,;]", pair[3])):
            yield (pair[1], pair[2]), _split_path(path, node_names)
        return
    else:
        nodes = _split_path(line.strip("[]"), node_names)
    if len(nodes) < 2:
        raise InputError(
            f"{location}: expected a path, as in 'a b d', "
            f"or a pair's paths, as in 'a d:a-b-d,a-c-d', "
            f"not {quote_value(line)}"
        )
    yield (nodes[0], nodes[-1]), nodes


def _split_path(path: str, node_names: set[str]) -> list[str]:
    if _NODE_SEPARATOR.search(path):
        return [word.strip(" \t\"'") for word in _NODE_SEPARATOR.split(path.rstrip(",;"))]
    if len(words := path.split()) > 1:
        return [word for word in words if word != "-"]
    # A name may hold hyphens too.
    nodes: list[str] = []
    for part in path.strip().split("-"):
        if (
            nodes
            and len(nodes[-1]) < limits.NAME_LENGTH
            and _is_name_continuation(nodes[-1], part, node_names)
        ):
            nodes[-1] += f"-{part}"
        else:
            nodes.append(part)
    return nodes


def _is_name_continuation(name: str, part: str, node_names: set[str]) -> bool:
    return f"{name}-{part}" in node_names or not (name in node_names or name.isdigit())


def _parse_yates_path(line: str, location: str, node_names: set[str]) -> list[str]:
    """Read "[(h1,s1), (s1,s2), (s2,h2)] @ 0.5". The share after the path is not used."""
    hops = [(a.strip(), b.strip()) for a, b in _YATES_HOP.findall(line)]
    if any(first[1] != second[0] for first, second in pairwise(hops)):
        raise InputError(f"{location}: each hop must start where the last one ended")
    nodes = [hops[0][0], *(head for _, head in hops)] if hops else []
    if all(re.fullmatch("[hs][0-9]+", node) and node not in node_names for node in nodes):
        # TEAVAR's networks have only the number that a switch shares with its host.
        return [number for number, _ in groupby(node[1:] for node in nodes)]
    return nodes
