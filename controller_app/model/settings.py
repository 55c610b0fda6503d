"""Everything that an operator can set, with its default."""

import ipaddress
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Annotated, Any, NamedTuple, get_args, get_origin

from controller_app.model.gateways import Gateway, StaticRoute
from controller_app.model.pins import Pin
from controller_app.model.pipeline import PipelineTable
from controller_app.model.scalars import (
    ValueParser,
    make_choice_parser,
    make_float_parser,
    make_int_parser,
    make_range_parser,
    parse_bool,
    parse_capacity,
    parse_label_range,
    parse_slot_count,
    parse_utilization,
)
from controller_app.model.switch_config import BridgeConfig
from controller_app.model.topology import Arc, HostAddress, Pair, SwitchPort
from controller_app.model.vlans import ALL_VLANS, NO_VLANS, PortVlans, make_access_port
from controller_app.model.warnings import StatusWarning
from splitcore import InputError
from splitcore.dataplane.hash_table import MAX_SLOTS
from splitcore.plan import FAILURES, METHODS, OBJECTIVES, RELAXATIONS
from splitcore.planner_spec import PlannerSpec
from splitcore.text.messages import quote_value


class TcpAddress(NamedTuple):
    """A TCP host and port, which prints with brackets round an IPv6 host."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_address(value: object) -> TcpAddress:
    """Read HOST:PORT. HOST is an IP address, in brackets for IPv6, or localhost."""
    host, _, port = str(value).strip().rpartition(":")
    host = "127.0.0.1" if host.lower() == "localhost" else host.strip("[]")
    try:
        return TcpAddress(str(ipaddress.ip_address(host)), make_int_parser(1, 65535)(port))
    except ValueError:
        raise InputError(
            f"{quote_value(value)} is not an IP address and a port, such as 127.0.0.1:6653"
        ) from None


class InvalidKeyError(InputError):
    """An invalid setting. `key_path` holds the keys and indices that locate it in the file."""

    def __init__(self, message: str, *key_path: str | int) -> None:
        super().__init__(message)
        self.key_path = key_path


class LinkName(NamedTuple):
    """The links between two switches, or only the one at `port` of `src`."""

    src: int
    dst: int
    port: int | None = None

    def __str__(self) -> str:
        return f"{self.src}{'' if self.port is None else f':{self.port}'} - {self.dst}"


def find_link_name(arc: Arc, names: Collection[LinkName]) -> LinkName | None:
    """Return the most specific of `names` that covers the arc, its own direction first."""
    if not names:
        return None
    candidates = (
        LinkName(arc.src, arc.dst, arc.src_port),
        LinkName(arc.dst, arc.src, arc.dst_port),
        LinkName(arc.src, arc.dst),
        LinkName(arc.dst, arc.src),
    )
    return next((name for name in candidates if name in names), None)


@dataclass(frozen=True)
class ClusterSettings:
    """docs/guides/standby.md explains each field."""

    etcd: tuple[str, ...]
    prefix: str = "/splitcore"
    name: str | None = None
    lease: int = 2
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    user: str | None = None
    password_file: str | None = None

    def validate_credentials(self) -> None:
        """Raise InputError if the credentials are incomplete, or do not suit etcd's URLs."""
        if bool(self.cert_file) != bool(self.key_file):
            raise InvalidKeyError("cluster: cert_file and key_file go together", "cluster")
        if self.password_file and not self.user:
            raise InvalidKeyError("cluster: password_file needs a user", "cluster")
        http_urls = [url for url in self.etcd if not url.startswith("https:")]
        if http_urls and (self.ca_file or self.cert_file):
            raise InvalidKeyError(
                f"cluster: certificates are given, so write https in {http_urls[0]}", "cluster"
            )


def _parse_first_table(value: object) -> int:
    """Parse `first_table`, and lower it until the pipeline ends below Open vSwitch's table 254.

    Stored configurations may hold up to 248, the limit for a pipeline of six tables.
    """
    return min(make_int_parser(0, 248)(value), 254 - len(PipelineTable))


@dataclass(frozen=True)
class ControllerSettings:
    """docs/reference/configuration.md explains each field.

    A field that is annotated with a parser is a key of the configuration file.
    """

    p: Annotated[int, make_int_parser(1, MAX_SLOTS)] = 16
    objective: Annotated[str | None, make_choice_parser(OBJECTIVES)] = None
    method: Annotated[str, make_choice_parser(METHODS)] = "best"
    relaxation: Annotated[str, make_choice_parser(RELAXATIONS)] = "convex"
    paths: Annotated[int | None, make_int_parser(1, 64)] = None
    detours: Annotated[bool, parse_bool] = True
    time_limit: Annotated[float | None, make_float_parser(0.01, 3600)] = None
    max_stretch: Annotated[float | None, make_float_parser(1, 1000)] = None
    detour_above: Annotated[float, parse_utilization] = 0.3
    hedge: Annotated[bool, parse_bool] = True
    protect: Annotated[str | None, make_choice_parser(FAILURES)] = None
    planner: PlannerSpec | None = None
    planner_interval: Annotated[float, make_float_parser(0.1, 3600)] = 1.0
    backups: Annotated[bool, parse_bool] = True
    links: Mapping[LinkName, float] = field(default_factory=dict)
    costs: Mapping[LinkName, float] = field(default_factory=dict)  # from `links`
    default_capacity: Annotated[float, parse_capacity] = 1000.0
    demands: Mapping[Pair, float | None] = field(default_factory=dict)
    measure: Annotated[bool, parse_bool] = True
    min_gain: Annotated[float, make_float_parser(0, 1)] = 0.05
    enforce_rates: Annotated[bool, parse_bool] = False
    min_rate: Annotated[float, parse_capacity] = 0.1
    weights: Annotated[
        str, make_choice_parser(("auto", "alpha", "precise", "slots", "repeated"))
    ] = "auto"
    slots: Annotated[int | None, parse_slot_count] = None
    max_buckets: Annotated[int | None, make_int_parser(1, 2**32)] = None
    switch_max_buckets: Mapping[int, int] = field(default_factory=dict)  # from `switches`
    host_ports: frozenset[SwitchPort] = frozenset()
    vlans: Mapping[SwitchPort, frozenset[int]] = field(default_factory=dict)  # from `host_ports`
    native_vlans: Mapping[SwitchPort, int] = field(default_factory=dict)  # from `host_ports`
    hosts: tuple[tuple[HostAddress, SwitchPort], ...] = ()
    gateways: tuple[Gateway, ...] = ()
    routes: tuple[StaticRoute, ...] = ()
    max_hosts: Annotated[int, make_int_parser(1, 1_000_000)] = 4096
    max_hosts_per_port: Annotated[int, make_int_parser(1, 1_000_000)] = 256
    host_timeout: Annotated[float, make_float_parser(1, 1e9)] = 600.0
    probe_interval: Annotated[float, make_float_parser(0.1, 60)] = 0.5
    solver_timeout: Annotated[float, make_float_parser(1, 7200)] = 30.0
    openflow: Annotated[str | None, make_choice_parser(("1.3", "1.4", "1.5"))] = None
    first_table: Annotated[int, _parse_first_table] = 0
    check_tables: Annotated[bool, parse_bool] = True
    groups: Annotated[range, make_range_parser(0xFFFFFF00)] = range(1_000_000_000, 1_001_000_000)
    meters: Annotated[range, make_range_parser(0xFFFF0000)] = range(10_000, 20_000)
    labels: Annotated[range, parse_label_range] = range(1, 4095)
    listen: Annotated[TcpAddress | None, parse_address] = None
    ovsdb_listen: Annotated[TcpAddress | None, parse_address] = None
    api: Annotated[TcpAddress, parse_address] = field(default=TcpAddress("127.0.0.1", 8653))
    history_days: Annotated[float, make_float_parser(0, 3650)] = 35.0
    history_megabytes: Annotated[int, make_int_parser(1, 1_000_000)] = 256
    token_file: str | None = None
    state_file: str | None = None
    cluster: ClusterSettings | None = None
    # These three are set through the API alone.
    pins: Mapping[Pair, Pin] = field(default_factory=dict)
    drained_switches: frozenset[int] = frozenset()
    drained_links: frozenset[LinkName] = frozenset()
    switch_configs: Mapping[int, BridgeConfig] = field(default_factory=dict)  # read from OVSDB
    # The unresolved values of the keys that contain switch names, and the function that reapplies
    # the API overrides.
    named_entries: Mapping[str, Any] = field(default_factory=dict)
    reapply_overrides: Callable[[ControllerSettings], ControllerSettings] | None = field(
        default=None, compare=False
    )
    unresolved_warnings: tuple[StatusWarning, ...] = ()  # why some of those entries are not applied

    def validate_consistency(self) -> None:
        """Raise InputError if individually valid settings conflict with each other."""
        if self.cluster:
            self.cluster.validate_credentials()
        demands = {**self.named_entries.get("demands", {}), **self.demands}
        elastic = [pair for pair, rate in demands.items() if rate is None]
        if self.objective == "balance" and elastic:
            raise InvalidKeyError(
                f"objective: balance needs a rate for every demand, and {elastic[0][0]} ->"
                f" {elastic[0][1]} has none; give it a rate, or choose throughput or fair",
                "objective",
            )
        for host_address, port in self.hosts:
            vlans = self.get_port_vlans(port)
            if not vlans.allows_vlan(host_address.vlan or vlans.native):
                raise InvalidKeyError(
                    f"hosts: {host_address} is on port {port}, which does not carry that VLAN",
                    "hosts",
                )
        if self.objective == "fair" and self.method == "exact":
            raise InvalidKeyError("method: exact serves throughput and balance, not fair", "method")
        if self.planner and self.method == "ecmp":
            raise InvalidKeyError(
                "planner: `method: ecmp` would give its paths equal weights; choose another method",
                "planner",
            )
        if self.protect and (elastic or self.effective_objective != "balance"):
            raise InvalidKeyError(
                "protect: it needs the objective balance, and a rate for every demand", "protect"
            )
        if self.time_limit and self.time_limit >= self.solver_timeout:
            raise InvalidKeyError(
                f"time_limit: {self.time_limit:g} s must be below solver_timeout"
                f" ({self.solver_timeout:g} s)",
                "time_limit",
            )

    @cached_property
    def static_hosts(self) -> Mapping[HostAddress, list[SwitchPort]]:
        """The ports of each address in `hosts`. Its VLAN defaults to its port's native VLAN."""
        ports: dict[HostAddress, list[SwitchPort]] = {}
        for (mac, vlan), port in self.hosts:
            host_address = HostAddress(mac, vlan or self.get_port_vlans(port).native)
            if port not in ports.setdefault(host_address, []):
                ports[host_address].append(port)
        return ports

    def get_max_buckets(self, switch: int) -> int | None:
        """Return the configured bucket limit of `switch`."""
        return self.switch_max_buckets.get(switch, self.max_buckets)

    def get_link_cost(self, arc: Arc) -> float:
        """Return what a link adds to the length of a path."""
        name = find_link_name(arc, self.costs)
        return self.costs[name] if name else 1.0

    def has_declared_vlans(self, port: SwitchPort) -> bool:
        """Return whether `host_ports` gives the VLANs of `port`, which overrides OVSDB."""
        return port in self.vlans or port in self.native_vlans

    def get_port_vlans(self, port: SwitchPort) -> PortVlans:
        """Return a host port's VLANs. A port that its switch's OVSDB does not list yet has none."""
        native = self.native_vlans.get(port, 0)
        if port in self.vlans:
            return PortVlans(self.vlans[port], native)
        if native:
            return make_access_port(native)
        if (config := self.switch_configs.get(port.switch)) is None:
            return ALL_VLANS
        interface = config.interfaces.get(port.number)
        return interface.vlans if interface else NO_VLANS

    def port_allows_vlan(self, port: SwitchPort, vlan: int) -> bool:
        """Return whether a host port is a member of `vlan`."""
        return self.get_port_vlans(port).allows_vlan(vlan)

    def get_meter_id_range(self, max_meter_id: int) -> range:
        """Return a switch's usable meter ids. If the default range exceeds `max_meter_id`, use the
        upper half of the switch's ids.
        """
        if max_meter_id < self.meters.start and self.meters == ControllerSettings.meters:
            return range(max_meter_id // 2 + 1, max_meter_id + 1)
        return range(self.meters.start, min(self.meters.stop, max_meter_id + 1))

    @property
    def effective_objective(self) -> str:
        """The chosen objective, or else `throughput` if any demand is elastic, or `balance`."""
        return self.objective or ("throughput" if None in self.demands.values() else "balance")

    def get_label_budgets(self, edge_switch_count: int) -> tuple[int, int]:
        """Return the number of reserved labels per switch, and the number that a plan may use.

        Each edge switch needs one label for its broadcast tree and one for the fallback paths to
        it. A plan gets half of the remainder, because the next plan is installed before it is
        removed.
        """
        reserve = min(2 * edge_switch_count, len(self.labels) // 2)
        return reserve, (len(self.labels) - reserve) // 2

    @property
    def uses_search(self) -> bool:
        """Whether the method is one that searches for the best plan."""
        return self.method in ("best", "exact")

    @property
    def uses_hedging(self) -> bool:
        """Whether plans are hedged. Enforced rates allow no bursts, and a protected plan uses the
        latest demands.
        """
        enabled = self.hedge and self.measure and not (self.enforce_rates or self.protect)
        return enabled and self.uses_search and self.effective_objective == "balance"


SETTING_PARSERS: dict[str, ValueParser] = {
    setting.name: get_args(setting.type)[1]
    for setting in fields(ControllerSettings)
    if get_origin(setting.type) is Annotated
}
DEFAULT_LISTEN = TcpAddress("127.0.0.1", 6653)  # OpenFlow's own port, for this machine only
# A running controller cannot change these.
RESTART_REQUIRED_KEYS = (
    "openflow",
    "first_table",
    "check_tables",
    "groups",
    "meters",
    "labels",
    "listen",
    "ovsdb_listen",
    "api",
    "token_file",
    "state_file",
    "cluster",
)
