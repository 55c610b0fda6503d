"""The structure of the configuration file, as pydantic models.

A key with a single value is declared by its field in `ControllerSettings`. A list or a mapping is a
field of `_Sections`, which `build_settings` converts.
"""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidationInfo,
    create_model,
    model_validator,
)

from controller_app.config import cluster, routing, values
from controller_app.config.validation import (
    Capacity,
    InputModel,
    PortNumber,
    Rate,
    parse_with,
    reject_unknown_key,
)
from controller_app.model import scalars
from controller_app.model.gateways import DEFAULT_VRF, Gateway, StaticRoute
from controller_app.model.settings import (
    SETTING_PARSERS,
    ClusterSettings,
    ControllerSettings,
    InvalidKeyError,
    LinkName,
)
from controller_app.model.topology import HostAddress, Pair, SwitchPort
from splitcore import InputError
from splitcore.planner_spec import PlannerSpec, parse_planner_spec
from splitcore.text.messages import quote_value

SYNONYMS = {"source": "src", "target": "dst", "destination": "dst", "bw": "capacity"}


def _resolve_path(name: str, info: ValidationInfo) -> str:
    """Resolve `name` against the file's directory, which is the validation context."""
    return str(Path(info.context or "") / Path(name).expanduser())


def _parse_planner(text: str, info: ValidationInfo) -> PlannerSpec:
    return parse_planner_spec(text, info.context)


def _wrap_in_list(value: object) -> object:
    return value if isinstance(value, list) else [value]


def _merge_vlans(vlan_sets: list[frozenset[int]]) -> frozenset[int]:
    if not vlan_sets:
        raise InputError("the list is empty; leave it out to carry all")
    return frozenset[int]().union(*vlan_sets)


# A datapath id, or a `SwitchName` until `name_resolution` replaces it. Any keeps that subclass.
Switch = Annotated[Any, parse_with(values.parse_switch)]
FilePath = Annotated[str, parse_with(str), AfterValidator(_resolve_path)]
SingleLine = Annotated[str, parse_with(cluster.parse_single_line)]
VlanSet = Annotated[
    list[Annotated[Any, parse_with(values.parse_vlans)]],
    BeforeValidator(_wrap_in_list),
    AfterValidator(_merge_vlans),
]


class ConfigMapping(InputModel):
    """A YAML mapping. Keys are normalized, and a key with an empty value counts as absent."""

    @model_validator(mode="before")
    @classmethod
    def _normalize_keys(cls, data: object) -> dict[str, object]:
        if not isinstance(data, dict):
            raise InputError("the configuration must be keys with values here, as in `key: value`")
        normalized: dict[str, object] = {}
        known_keys = cls.model_fields
        for key, value in data.items():
            name = key.strip().lower().replace("-", "_")
            name = SYNONYMS.get(name, name)
            if name[:1].isdigit():
                hint = "inside { }, put a number with a comma in quotes"
                raise InvalidKeyError(f"unknown key {quote_value(key)}; {hint}", name)
            reject_unknown_key(name, known_keys, "key")
            if name in normalized:
                raise InvalidKeyError(f"the key {quote_value(name)} is repeated", key)
            normalized[name] = value
        return {name: value for name, value in normalized.items() if value is not None}


class _PairEntry(ConfigMapping):
    src: Switch
    dst: Switch

    @model_validator(mode="after")
    def _check_endpoints(self) -> Self:
        if self.src == self.dst:
            raise InputError(f"src and dst are both {self.src}")
        return self


class _LinkEntry(_PairEntry):
    port: PortNumber | None = None
    capacity: Capacity | None = None
    cost: Annotated[float, parse_with(values.parse_link_cost)] | None = None

    @model_validator(mode="after")
    def _check_attributes(self) -> Self:
        if self.capacity is None and self.cost is None:
            raise InputError("this entry has no capacity and no cost")
        return self


class _DemandEntry(_PairEntry):
    rate: Rate | None = None


class _SwitchEntry(ConfigMapping):
    switch: Switch
    max_buckets: Annotated[int, parse_with(SETTING_PARSERS["max_buckets"])]


class _PortEntry(ConfigMapping):
    switch: Switch
    port: Annotated[int, parse_with(values.parse_host_port)]

    @property
    def switch_port(self) -> SwitchPort:
        return SwitchPort(self.switch, self.port)


class _HostPortEntry(_PortEntry):
    vlans: VlanSet | None = None
    native_vlan: Annotated[int, parse_with(scalars.make_int_parser(1, 4094))] | None = None


class _HostEntry(_PortEntry):
    mac: Annotated[str, parse_with(values.parse_mac_address)]
    vlan: Annotated[int, parse_with(values.parse_vlan)] = 0


class _GatewayEntry(ConfigMapping):
    address: Annotated[Any, parse_with(routing.parse_gateway_address)]
    vlan: Annotated[int, parse_with(values.parse_vlan)] = 0
    vrf: SingleLine = DEFAULT_VRF
    router_advertisements: Annotated[bool, parse_with(scalars.parse_bool)] = False


class _RouteEntry(ConfigMapping):
    prefix: Annotated[Any, parse_with(routing.parse_prefix)]
    via: Annotated[
        list[Annotated[Any, parse_with(routing.parse_next_hop)]], BeforeValidator(_wrap_in_list)
    ]
    vrf: SingleLine = DEFAULT_VRF


class _Cluster(ConfigMapping):
    """Absent keys take the defaults of `ClusterSettings`."""

    etcd: Annotated[
        list[Annotated[list[str], parse_with(cluster.parse_endpoints)]],
        BeforeValidator(_wrap_in_list),
    ] = Field(default_factory=list)
    prefix: Annotated[SingleLine, AfterValidator(lambda text: text.rstrip("/"))] | None = None
    name: SingleLine | None = None
    lease: Annotated[int, parse_with(scalars.make_int_parser(2, 600))] | None = None
    user: SingleLine | None = None
    ca_file: FilePath | None = None
    cert_file: FilePath | None = None
    key_file: FilePath | None = None
    password_file: FilePath | None = None


def _build_cluster_settings(section: _Cluster) -> ClusterSettings:
    if not (endpoints := dict.fromkeys(url for urls in section.etcd for url in urls)):
        raise InputError("etcd must list one endpoint or more")
    given = _get_given_fields(section)
    given["etcd"] = tuple(endpoints)
    return ClusterSettings(**given)


class _Sections(ConfigMapping):
    """The keys that have no parser in `ControllerSettings`."""

    links: list[_LinkEntry] = Field(default_factory=list)
    demands: list[_DemandEntry] = Field(default_factory=list)
    switches: list[_SwitchEntry] = Field(default_factory=list)
    host_ports: list[_HostPortEntry] = Field(default_factory=list)
    hosts: list[_HostEntry] = Field(default_factory=list)
    gateways: list[_GatewayEntry] = Field(default_factory=list)
    routes: list[_RouteEntry] = Field(default_factory=list)
    cluster: Annotated[_Cluster, AfterValidator(_build_cluster_settings)] | None = None
    planner: Annotated[str, parse_with(str), AfterValidator(_parse_planner)] | None = None
    token_file: FilePath | None = None
    state_file: FilePath | None = None


_SCALAR_FIELDS: dict[str, Any] = {
    key: (Annotated[Any, parse_with(parse)], None) for key, parse in SETTING_PARSERS.items()
}
ConfigFile = create_model("ConfigFile", __base__=_Sections, **_SCALAR_FIELDS)


def build_settings(config: _Sections) -> ControllerSettings:
    """Convert a validated file. Raises InvalidKeyError if two entries conflict."""
    hosts = ((HostAddress(host.mac, host.vlan), host.switch_port) for host in config.hosts)
    ports = _index_host_ports(config.host_ports)
    gateways = tuple(Gateway(**dict(entry)) for entry in config.gateways)
    routes = tuple(StaticRoute(r.prefix, tuple(dict.fromkeys(r.via)), r.vrf) for r in config.routes)
    routing.validate_routing(gateways, routes)
    sections: dict[str, Any] = {
        "gateways": gateways,
        "routes": routes,
        "links": _index_links(config.links, "capacity"),
        "costs": _index_links(config.links, "cost"),
        "switch_max_buckets": _index_switches(config.switches),
        "demands": _index_demands(config.demands),
        "host_ports": frozenset(ports),
        "vlans": {port: entry.vlans for port, entry in ports.items() if entry.vlans},
        "native_vlans": {port: e.native_vlan for port, e in ports.items() if e.native_vlan},
        "hosts": tuple(dict.fromkeys(hosts)),
    }
    given = _get_given_fields(config)
    given.pop("switches", None)
    return ControllerSettings(**given | sections)


def _get_given_fields(mapping: ConfigMapping) -> dict[str, Any]:
    return {key: getattr(mapping, key) for key in mapping.model_fields_set}


def _index_links(entries: list[_LinkEntry], attribute: str) -> dict[LinkName, float]:
    links: dict[LinkName, float] = {}
    for index, entry in enumerate(entries):
        name, value = LinkName(entry.src, entry.dst, entry.port), getattr(entry, attribute)
        if value is not None and links.setdefault(name, value) != value:
            hint = "distinguish parallel links with `port`"
            message = f"links: {name} already has another {attribute}; {hint}"
            raise InvalidKeyError(message, "links", index)
    return links


def _index_switches(entries: list[_SwitchEntry]) -> dict[int, int]:
    limits: dict[int, int] = {}
    for index, entry in enumerate(entries):
        if limits.setdefault(entry.switch, entry.max_buckets) != entry.max_buckets:
            message = f"switches: {entry.switch} is listed twice, with different max_buckets"
            raise InvalidKeyError(message, "switches", index)
    return limits


def _index_demands(entries: list[_DemandEntry]) -> dict[Pair, float | None]:
    demands: dict[Pair, float | None] = {}
    for index, entry in enumerate(entries):
        if (entry.src, entry.dst) in demands:
            message = f"demands: {entry.src} -> {entry.dst} is declared twice"
            raise InvalidKeyError(message, "demands", index)
        demands[entry.src, entry.dst] = entry.rate
    return demands


def _index_host_ports(entries: list[_HostPortEntry]) -> dict[SwitchPort, _HostPortEntry]:
    ports: dict[SwitchPort, _HostPortEntry] = {}
    for index, entry in enumerate(entries):
        first = ports.setdefault(entry.switch_port, entry)
        if (first.vlans, first.native_vlan) != (entry.vlans, entry.native_vlan):
            message = f"host_ports: {entry.switch_port} is listed twice, with other vlans"
            raise InvalidKeyError(message, "host_ports", index)
    return ports
