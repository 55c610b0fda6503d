"""Loading of problems from a file, a topohub network or a generator."""

import functools
import glob
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from splitcore.errors import InputError
from splitcore.graphs import Demands, to_problem
from splitcore.io import assemble
from splitcore.io.demands import DemandReader
from splitcore.io.format_detection import open_file
from splitcore.io.generators import fabrics, synthetic
from splitcore.io.node_selection import NodeList, apply_node_options
from splitcore.io.raw_model import NodePosition, RawDemand, RawName, RawNetwork, RawTraffic
from splitcore.io.readers import topo
from splitcore.io.readers.tables import table_selection
from splitcore.io.readers.tunnels import read_tunnels
from splitcore.io.table_hosts import mark_table_hosts
from splitcore.problem import Problem
from splitcore.text import limits
from splitcore.text.encodings import read_text
from splitcore.text.headings import DEMAND_FIELDS, LINK_FIELDS
from splitcore.text.hints import ParseHints
from splitcore.text.messages import (
    format_suggestion,
    format_truncated_list,
    log_note,
    parse_field,
    quote_value,
)
from splitcore.text.units import parse_number, parse_rate, require_unit

InputSource = str | os.PathLike[str]
NetworkSource = InputSource | Any  # or a Mininet `Topo`

_DECIMAL_MARKS = {None: None, "point": ".", "comma": ","}
_ROLES = [*LINK_FIELDS | DEMAND_FIELDS]


@dataclass(frozen=True)
class ProblemSeries:
    """A problem for each time step, in order, and the node coordinates for plotting.

    Demands with no time column form a single step, named "". `hosts` are all nodes that are
    hosts, and `datapath_ids` those of a Mininet `Topo`'s switches.
    """

    steps: dict[str, Problem]
    positions: dict[RawName, NodePosition]
    hosts: tuple[RawName, ...] = ()
    datapath_ids: dict[RawName, int] = field(default_factory=dict)

    def get_step(self, at: object = None) -> Problem:
        """Return the problem at time `at`, which may be None if there is only one step."""
        times = list(self.steps)
        if at is None and len(times) == 1:
            return self.steps[times[0]]
        if times == [""]:
            raise InputError(f"--at {at}: the demands have no time column")
        if at is None or str(at) not in self.steps:
            hint = "choose one with --at" if at is None else f"none is {quote_value(at)}"
            raise InputError(
                f"the demands are for the times {format_truncated_list(times)}; {hint}"
            )
        return self.steps[str(at)]


def load_problem(
    source: NetworkSource,
    demands: InputSource | Demands | None = None,
    *,
    default_capacity: float | str | None = None,
    scale: float = 1.0,
    seed: int = 0,
    at: str | int | None = None,
    directed: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    **options: Any,
) -> Problem:
    """Read a problem from a file, a Mininet `Topo`, "topohub:NAME", "leaf-spine:" or "fat-tree:".

    `demands` replaces the network's own: a file, "uniform", "gravity", "elastic", or values as for
    `solve`. `at` chooses a time step, and the other `options` are those of `load_series`. Raises
    `InputError`.
    """
    return load_series(
        source,
        demands,
        default_capacity=default_capacity,
        scale=scale,
        seed=seed,
        directed=directed,
        encoding=encoding,
        decimal=decimal,
        **options,
    ).get_step(at)


def load_series(
    source: NetworkSource,
    demands: InputSource | Demands | None = None,
    *,
    default_capacity: float | str | None = None,
    scale: float = 1.0,
    seed: int = 0,
    directed: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    tunnels: InputSource | None = None,
    fields: Mapping[str, str | int] | None = None,
    capacity_unit: str | None = None,
    rate_unit: str | None = None,
    cables: bool = False,
    nodes_by: str | None = None,
    hosts: NodeList | None = None,
    order: NodeList | None = None,
    default_demands: str | None = None,
) -> ProblemSeries:
    """Read a problem for every time step. Raises `InputError`.

    Each keyword is the command-line option of that name; see docs/reference/file-formats.md.
    `fields` is --field, as in `{"capacity": "max_rate"}`. `default_demands`, such as "uniform",
    applies if neither `demands` nor the network has any.
    """
    if nodes_by not in (None, "id", "label"):
        raise InputError(f"nodes_by is 'id' or 'label', not {quote_value(nodes_by)}")
    if directed and cables:
        raise InputError("--directed makes each listing one way and --cables both; give one")
    if default_capacity is not None:
        default_capacity = parse_field("--default-capacity", "rate", parse_rate, default_capacity)
    scale = parse_field("--scale", "factor", parse_number, scale)
    hints = _build_hints(decimal, fields or {}, {"capacity": capacity_unit, "rate": rate_unit})
    reader = _SourceReader(encoding, hints, default_capacity)
    datapath_ids = {}
    if topo.is_topo(source):
        network = topo.read_topo(source, hints, default_capacity)
        datapath_ids = topo.read_datapath_ids(source)
        default_demands = default_demands or "elastic"
    elif isinstance(source, str | os.PathLike):
        source = os.fspath(source)
        network = reader.read_network(source)
    else:
        raise InputError(
            f"source must be a path or a Mininet Topo, got {type(source).__name__}; "
            "pass a graph to splitcore.solve"
        )
    if directed:
        network = replace(network, directed=True)
    reader.require_fields(set(LINK_FIELDS) - set(DEMAND_FIELDS), network.unused)
    network = assemble.normalize_network(network, default_capacity, cables)
    if hosts is None and reader.is_table:
        network = mark_table_hosts(network)
    network = apply_node_options(network, hosts, order, encoding, nodes_by)
    if demands is None:
        traffic = reader.read_default_traffic(str(source), network, seed, default_demands)
    elif isinstance(demands, str | os.PathLike):
        traffic = reader.read_traffic(os.fspath(demands), network, seed)
    else:
        traffic = _convert_demands(network, demands)
    reader.require_fields(set(DEMAND_FIELDS), [])
    if scale != 1 and all(f.rate is None for flows in traffic.steps.values() for f in flows):
        log_note("--scale changes nothing, since no demand has a rate")
    size = len(traffic.steps) * len(network.edges)
    limits.check_limit(limits.LINK_STEPS, size, "time steps times links", traffic.source)
    paths = {}
    if tunnels is not None:
        tunnel_traffic = read_tunnels(read_text(tunnels, encoding), os.fspath(tunnels), network)
        paths = DemandReader(network, tunnel_traffic, nodes_by).build_tunnels()
    steps = DemandReader(network, traffic, nodes_by).build_steps(scale, paths)
    problems = assemble.build_problems(network, steps)
    return ProblemSeries(problems, network.positions, tuple(network.hosts), datapath_ids)


def _convert_demands(network: RawNetwork, demands: Demands) -> RawTraffic:
    """Return demands given as Python values, which `solve` would accept, as raw traffic."""
    problem = to_problem(assemble.build_problems(network, {"": ()})[""], demands)
    fields: list[Any] = [(d.src, d.dst, d.rate, d.paths) for d in problem.demands]
    steps = {"": [RawDemand("demands", *values) for values in fields]}
    return RawTraffic("demands", steps, verbatim=True, by_name=True)


def _build_hints(
    decimal: str | None, fields: Mapping[str, str | int], units: dict[str, str | None]
) -> ParseHints:
    if decimal not in _DECIMAL_MARKS:
        raise InputError(f"decimal is 'point' or 'comma', not {quote_value(decimal)}")
    if not isinstance(fields, Mapping):
        raise InputError(
            f"fields is a mapping such as {{'capacity': 'bw'}}, not {quote_value(fields)}"
        )
    for role in fields:
        if role not in _ROLES:
            hint = format_suggestion(role, _ROLES) or f"; the roles are {', '.join(_ROLES)}"
            raise InputError(f"--field: unknown role {quote_value(role)}{hint}")
    return ParseHints(
        _DECIMAL_MARKS[decimal],
        {role: "" if name is None else str(name).strip() for role, name in fields.items()},
        {
            role: parse_field(f"--{role}-unit", "unit", require_unit, unit)
            for role, unit in units.items()
            if unit is not None
        },
    )


class _SourceReader:
    """Reads network and demand sources. Rarely used readers are imported lazily."""

    def __init__(
        self, encoding: str | None, hints: ParseHints, default_capacity: float | None
    ) -> None:
        self.hints, self.default_capacity = hints, default_capacity
        # One file may hold both tables, and a pipe can be read only once.
        self.open_cached = functools.cache(lambda source: open_file(source, encoding, hints))
        self.is_table = self.has_more_tables = False

    def read_network(self, source: str) -> RawNetwork:
        if not os.path.exists(source):
            scheme, colon, rest = source.partition(":")
            if scheme.lower() == "topohub":
                from splitcore.io.readers.nodelink import read_topohub

                return read_topohub(rest, self.hints)
            if scheme.lower() in fabrics.KINDS:
                return fabrics.generate_fabric(scheme.lower(), rest, self.default_capacity)
            hint = format_suggestion(scheme, ("topohub", *fabrics.KINDS))
            if colon and hint and not os.path.exists(scheme):
                raise InputError(f"{source}: no such file or generator{hint}")
        file = self.open_cached(source)
        if file.kind == "npy":
            raise InputError(f"{source}: an array holds demands; give it with --demands")
        if file.kind == "table":
            self.is_table = True
            self.has_more_tables = len(file.tables) > 1
            return table_selection.read_network(file.tables, source, self.hints)
        from splitcore.io import structured

        return structured.read_network(file, self.hints, self.default_capacity)

    def read_default_traffic(
        self, source: str, network: RawNetwork, seed: int, default_demands: str | None
    ) -> RawTraffic:
        if network.elastic:
            return synthetic.generate_traffic("elastic", "", network, seed)
        if self.has_more_tables:
            return self.read_traffic(source, network, seed)
        if network.traffic:
            return network.traffic
        if default_demands:
            return self.read_traffic(default_demands, network, seed)
        stem = glob.escape(os.path.splitext(source)[0])
        sibling_file = min(glob.glob(f"{stem}.*demands"), default="FILE")
        raise InputError(
            f"{network.source}: there are no demands; give --demands {sibling_file}, "
            "or generate them with --demands gravity or --demands uniform"
        )

    def read_traffic(self, source: str, network: RawNetwork, seed: int) -> RawTraffic:
        model, _, argument = source.partition(":")
        if model.lower() in synthetic.MODELS:
            return synthetic.generate_traffic(model.lower(), argument, network, seed)
        if not os.path.exists(source) and model.isalpha() and not os.path.exists(model):
            hint = format_suggestion(
                model, synthetic.MODELS
            ) or "; the models are " + format_truncated_list(synthetic.MODELS)
            raise InputError(f"{source}: no such file or model of demands{hint}")
        file = self.open_cached(source)
        if file.kind == "npy":
            from splitcore.io.readers import arrays

            return arrays.read_traffic(file.data, source, self.hints, network)
        if file.kind == "table":
            return table_selection.read_traffic(file.tables, source, self.hints, network)
        from splitcore.io import structured

        return structured.read_traffic(file, self.hints)

    def require_fields(self, roles: set[str], unused: list[str]) -> None:
        """Reject a --field that matched no field in any file, which would otherwise be silently
        ignored.
        """
        for role, name in self.hints.fields.items():
            if name and role in roles and role not in self.hints.matched_roles:
                cause = (
                    f"no column or attribute is called "
                    f"{quote_value(name)}{format_suggestion(name, unused)}"
                )
                if name.isdecimal():
                    cause = "only a list without a header has numbered columns; give the heading"
                raise InputError(f"--field {role}={name}: {cause}")
