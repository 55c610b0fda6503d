"""The native problem file format, in JSON or YAML."""

from splitcore.errors import InputError
from splitcore.io.raw_model import (
    RawDemand,
    RawLink,
    RawName,
    RawNetwork,
    RawTraffic,
    parse_flag,
    parse_name,
)
from splitcore.io.readers.document import DocumentRecord, parse_list
from splitcore.text import limits
from splitcore.text.hints import ParseHints
from splitcore.text.units import RateUnit, parse_number, parse_rate

_KEYS = ("directed", "nodes", "hosts", "links", "demands")
_OPTIONS = {"p": "-p", "objective": "--objective", "method": "--method"}


def read_network(document: DocumentRecord, hints: ParseHints) -> RawNetwork:
    """Read a problem file."""
    _check_keys(document)
    if "links" not in document:
        raise InputError(
            f"{document.source}: 'links' is missing; {_format_missing_links_hint(document)}"
        )
    unit = hints.resolve_unit("capacity", document.source)
    return RawNetwork(
        document.source,
        [_parse_link(link, unit) for link in document.iter_records("links", limits.LINKS)],
        directed=bool(document.get_optional("directed", parse_flag)),
        nodes=list(document.get_optional("nodes", _parse_nodes) or ()),
        hosts=list(document.get_optional("hosts", _parse_nodes) or ()),
        traffic=read_traffic(document, hints) if "demands" in document else None,
        verbatim=True,
    )


def read_traffic(document: DocumentRecord, hints: ParseHints) -> RawTraffic:
    """Read the demands of a problem file, which need not contain links."""
    _check_keys(document)
    if "demands" not in document:
        raise InputError(f"{document.source}: 'demands' is missing")
    unit = hints.resolve_unit("rate", document.source)
    flows = [
        read_demand(demand, unit) for demand in document.iter_records("demands", limits.DEMANDS)
    ]
    return RawTraffic(document.source, {"": flows}, verbatim=True)


def _parse_nodes(value: object) -> tuple[RawName, ...]:
    return tuple(map(_parse_node, parse_list(value)))


def _parse_node(value: object) -> RawName:
    """Parse a node name. A tuple node, as in a grid, is saved as a list and named by
    `str(tuple)`."""
    is_tuple = (
        isinstance(value, list) and value[1:] and all(isinstance(v, int | str) for v in value)
    )
    return parse_name(str(tuple(parse_list(value))) if is_tuple else value)


def _check_keys(document: DocumentRecord) -> None:
    if "routes" in document:
        raise InputError(f"{document.source}: this is a plan, not a problem; see --previous")
    for key, option in _OPTIONS.items():
        if key in document:
            raise InputError(
                f"{document.get_key_location(key)}: unknown key '{key}'; it is an option, {option}"
            )
    document.validate_keys(_KEYS)


def _format_missing_links_hint(document: DocumentRecord) -> str:
    if "demands" in document:
        return "give a network first, and this file with --demands"
    return "a problem file has a list of links and a list of demands"


def _parse_link(link: DocumentRecord, unit: RateUnit) -> RawLink:
    link.validate_keys(("src", "dst", "capacity", "id", "cost"))
    return RawLink(
        link.location,
        link.get_required("src", _parse_node),
        link.get_required("dst", _parse_node),
        link.get_optional("capacity", lambda value: parse_rate(value, unit)),
        link.get_optional("id", parse_name),
        link.get_optional("cost", parse_number),
    )


def read_demand(demand: DocumentRecord, unit: RateUnit) -> RawDemand:
    """Read one demand."""
    demand.validate_keys(("src", "dst", "rate", "paths"))
    return RawDemand(
        demand.location,
        demand.get_required("src", _parse_node),
        demand.get_required("dst", _parse_node),
        demand.get_optional("rate", lambda value: parse_rate(value, unit)),
        demand.get_optional("paths", _parse_paths) or (),
    )


def _parse_paths(value: object) -> tuple[tuple[RawName, ...], ...]:
    if not all(isinstance(path, list) for path in parse_list(value)):
        raise InputError("expected a list of paths, each a list of nodes, as in [[a, b, c]]")
    return tuple(map(_parse_nodes, parse_list(value)))
