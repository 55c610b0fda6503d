"""Plan files: JSON, which can be read back, and CSV for spreadsheets."""

import json
import math
import os
from collections.abc import Callable, Iterator
from dataclasses import MISSING, fields
from typing import Any, get_args, get_type_hints

from splitcore.errors import InputError
from splitcore.io.raw_model import parse_flag, parse_name
from splitcore.io.readers.document import DocumentRecord, parse_document, parse_list
from splitcore.plan import FORMAT, Path, Plan, Route
from splitcore.problem import LinkId, Node
from splitcore.text import limits
from splitcore.text.encodings import read_text
from splitcore.text.messages import quote_value

CSV_HEADER = ("src", "dst", "rate_mbps", "weight", "share", "path_rate_mbps", "nodes", "links")


def load_plan(path: str | os.PathLike[str]) -> Plan:
    """Read a plan saved as JSON, by `splitcore plan` or from the controller's API.

    Unknown keys are ignored. Raises `InputError`.
    """
    source = os.fspath(path)
    text = read_text(source)
    if text.lstrip().startswith((",".join(CSV_HEADER[:2]), "time,", "method,")):
        raise InputError(f"{source}: a plan in CSV cannot be read back; save it as JSON")
    data = parse_document(text, source)
    document = DocumentRecord(data, source)
    if "steps" in document:
        # For a replay, use the last step, from which the next replay starts.
        for step in document.iter_records("steps", limits.ROWS):
            document = step
    if "plans" in document:
        raise InputError(f"{source}: this compares several methods; save the plan of one")
    if "routes" not in document:
        raise InputError(f"{source}: this is not one plan; it has no 'routes'")
    if (version := document.get_required("format", _parse_nonnegative_int)) != FORMAT:
        raise InputError(f"{source}: format {version} is unknown; this version reads {FORMAT}")
    p = document.get_required("p", _parse_nonnegative_int)
    if p < 1:
        raise InputError(f"{document.get_key_location('p')}: p must be at least 1, not {p}")
    return Plan(
        p=p,
        routes=tuple(
            _parse_route(route) for route in document.iter_records("routes", limits.DEMANDS)
        ),
        warnings=tuple(document.get_optional("warnings", _parse_string_list) or ()),
        **_parse_dataclass_fields(document, Plan, "p", "routes", "warnings"),
    )


def format_json(data: dict[str, Any]) -> str:
    """Return JSON with a line for each route or row, so that diff can compare two files."""
    return "".join(_iter_json_chunks(data, "")) + "\n"


def iter_plan_rows(plan: Plan) -> Iterator[tuple[object, ...]]:
    """Yield a row under `CSV_HEADER` for each path in use, and for each demand with none."""
    for route in plan.routes:
        total = sum(path.weight for path in route.paths)
        if not total:
            yield route.src, route.dst, route.rate, 0, 0, 0, "", ""
        for path in (path for path in route.paths if path.weight):
            share = path.weight / total
            nodes, links = (" > ".join(map(str, names)) for names in (path.nodes, path.links))
            yield (
                route.src,
                route.dst,
                route.rate,
                path.weight,
                share,
                route.rate * share,
                nodes,
                links,
            )


def _iter_json_chunks(data: dict[str, Any], indent: str) -> Iterator[str]:
    for index, (key, value) in enumerate(data.items()):
        yield f'{"," if index else "{"}\n{indent}  "{key}": '
        if isinstance(value, list) and value and isinstance(value[0], dict):
            for number, item in enumerate(value):
                yield f"{',' if number else '['}\n{indent}    "
                nested = "routes" in item
                yield from (
                    _iter_json_chunks(item, indent + "    ") if nested else [json.dumps(item)]
                )
            yield f"\n{indent}  ]"
        else:
            yield json.dumps(value)
    yield f"\n{indent}}}"


def _parse_dataclass_fields(
    record: DocumentRecord, dataclass_type: type, *skipped: str
) -> dict[str, Any]:
    """Read the fields of a dataclass. One that an older file lacks keeps its default."""
    parsers: dict[type, Callable[[Any], Any]] = {
        str: lambda value: str(parse_name(value)),
        bool: parse_flag,
        int: _parse_nonnegative_int,
        float: _parse_finite_float,
    }
    values: dict[str, Any] = {}
    hints = get_type_hints(dataclass_type)
    for field in (field for field in fields(dataclass_type) if field.name not in skipped):
        name, value = field.name, record.get_raw(field.name)
        field_type, *optional = get_args(hints[name]) or [hints[name]]
        if value is None and field.default is not MISSING:
            continue
        if value is None and optional:
            values[name] = None
        elif field_type in parsers:
            values[name] = record.get_required(name, parsers[field_type])
        else:
            values[name] = field_type(
                **_parse_dataclass_fields(DocumentRecord(value, record.source, name), field_type)
            )
    return values


def _parse_node(value: object, depth: int = 0) -> Node:
    """JSON holds a node that is a tuple, as in a grid, as a list."""
    if isinstance(value, list) and depth < limits.DEPTH:
        return tuple(
            part if type(part) is float else _parse_node(part, depth + 1) for part in value
        )
    return parse_name(value)


def _parse_nodes(value: object) -> tuple[Node, ...]:
    return tuple(map(_parse_node, parse_list(value)))


def _parse_link_ids(value: object) -> tuple[LinkId, ...]:
    return tuple(map(parse_name, parse_list(value)))


def _parse_route(route: DocumentRecord) -> Route:
    src, dst = route.get_required("src", _parse_node), route.get_required("dst", _parse_node)
    paths = []
    for entry in route.iter_records("paths", limits.DEMANDS):
        nodes, links = (
            entry.get_required("nodes", _parse_nodes),
            entry.get_required("links", _parse_link_ids),
        )
        if len(nodes) != len(links) + 1 or (nodes[0], nodes[-1]) != (src, dst):
            raise InputError(
                f"{entry.location}: the nodes must run from "
                f"{quote_value(src)} to {quote_value(dst)}, "
                "with one link between each two"
            )
        paths.append(Path(nodes, links, entry.get_required("weight", _parse_nonnegative_int)))
    return Route(src, dst, route.get_required("rate", _parse_finite_float), tuple(paths))


def _parse_nonnegative_int(value: object) -> int:
    if type(value) is not int or not 0 <= value < 2**31:
        raise InputError(f"expected a whole number from 0, not {quote_value(value)}")
    return value


def _parse_finite_float(value: Any) -> float:
    try:
        if math.isfinite(float(value)):
            return float(value)
    except TypeError, ValueError, OverflowError:
        pass
    raise InputError(f"{quote_value(value)} is not a finite number")


def _parse_string_list(value: object) -> list[str]:
    return [line for line in value if isinstance(line, str)] if isinstance(value, list) else []
