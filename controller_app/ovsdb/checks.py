"""Warnings about the switches' own configuration."""

from collections.abc import Collection, Iterator, Mapping

from controller_app.model.settings import ControllerSettings
from controller_app.model.switch_config import InterfaceConfig
from controller_app.model.topology import LOCAL, HostAddress, NetworkTopology, SwitchPort
from controller_app.model.vlans import ALL_VLANS
from controller_app.model.warnings import Severity, StatusWarning, make_warning
from controller_app.ovsdb.registry import SwitchConfigRegistry

TAG_BYTES = 4
STANDARD_MTU = 1500
BFD_MAC = "01:80:c2:00:00:0e"  # the nearest-bridge group address, which no bridge forwards


def get_unread_warnings(
    registry: SwitchConfigRegistry, ovs_switches: Collection[int]
) -> Iterator[StatusWarning]:
    """Yield warnings that name the Open vSwitch bridges whose database is not being read."""
    errors = registry.last_update.errors if registry.last_update else ()
    remedy = "; ".join(
        (*errors, "add the controller as an OVSDB manager, as the switch guide shows")
    )
    unmonitored = registry.get_unmonitored_switches(ovs_switches)
    # If some databases restrict VLANs, the unread ones probably do too.
    expects_vlans = bool(unmonitored) and any(
        interface.vlans != ALL_VLANS
        for config in registry.configs.values()
        for interface in config.interfaces.values()
    )
    for switch in unmonitored:
        if switch in registry.configs:
            yield make_warning(
                "ovsdb_disconnected",
                Severity.DEGRADED,
                "the OVSDB of switch {subjects} can no longer be read, so ports keep their last "
                "known VLANs, and those with unknown VLANs drop all frames; {remedy}",
                [switch],
                remedy=remedy,
            )
        else:
            yield make_warning(
                "ovsdb_unreadable",
                Severity.DEGRADED if expects_vlans else Severity.NOTICE,
                "the OVSDB of switch {subjects} cannot be read, so its ports' `tag`, `trunks`, "
                "MTU and QoS are not known; {remedy}",
                [switch],
                remedy=remedy,
            )


def get_config_warnings(
    settings: ControllerSettings, topology: NetworkTopology, hosts: Collection[HostAddress]
) -> Iterator[StatusWarning]:
    """Yield warnings about configuration that loses frames, or that the controller overrides."""
    has_tagged_hosts = any(host.vlan for host in hosts)
    host_ports: dict[SwitchPort, InterfaceConfig] = {}
    fabric_ports: dict[SwitchPort, InterfaceConfig] = {}
    for switch, roles in topology.roles.items():
        if not (config := settings.switch_configs.get(switch)):
            continue
        for numbers, ports in (roles.hosts, host_ports), (roles.fabric, fabric_ports):
            known_numbers = (number for number in numbers if number in config.interfaces)
            ports.update({SwitchPort(switch, n): config.interfaces[n] for n in known_numbers})
        if config.in_band:
            yield make_warning(
                "in_band_enabled",
                Severity.DEGRADED,
                "switch {subjects} uses in-band mode, whose hidden flow entries flood and can "
                "cause a broadcast storm; run `ovs-vsctl set bridge NAME "
                "other-config:disable-in-band=true`",
                [switch],
            )
        if not config.is_fail_secure:
            yield make_warning(
                "fail_mode_standalone",
                Severity.DEGRADED,
                "switch {subjects} floods on all ports whenever it has no controller, so loops "
                "then cause a broadcast storm; run `ovs-vsctl set-fail-mode NAME secure`",
                [switch],
            )
        if config.vlan_limit != 1 and roles.hosts and has_tagged_hosts:
            yield make_warning(
                "double_tags_dropped",
                Severity.NOTICE,
                "switch {subjects} cannot push a label onto two VLAN tags, so it may drop "
                "double-tagged frames; to carry them, run `ovs-vsctl remove Open_vSwitch . "
                "other_config vlan-limit`",
                [switch],
            )
    yield from _get_vlan_warnings(settings, host_ports)
    yield from _get_mtu_warnings(host_ports, fabric_ports, has_tagged_hosts)
    if bfd_ports := [port for port, config in fabric_ports.items() if config.bfd_accepts_hosts]:
        yield make_warning(
            "bfd_accepts_hosts",
            Severity.DEGRADED,
            "BFD on port {subjects} also consumes hosts' BFD packets, which take the link down; "
            "at both ends, run `ovs-vsctl set interface NAME bfd:bfd_local_dst_mac={mac} "
            "bfd:bfd_remote_dst_mac={mac}`",
            bfd_ports,
            mac=BFD_MAC,
        )


def _get_vlan_warnings(
    settings: ControllerSettings, host_ports: Mapping[SwitchPort, InterfaceConfig]
) -> Iterator[StatusWarning]:
    for port, config in host_ports.items():
        if config.vlans not in (ALL_VLANS, settings.get_port_vlans(port)):
            yield make_warning(
                "port_vlans_overridden",
                Severity.NOTICE,
                "port {subjects} has other VLANs in `host_ports` than in OVSDB; `host_ports` "
                "applies",
                [port],
            )
        elif config.is_vlan_tunnel:
            yield make_warning(
                "vlan_tunnel_unsupported",
                Severity.DEGRADED,
                "port {subjects} has vlan_mode=dot1q-tunnel, which is not supported; it is an "
                "access port, and drops tagged frames",
                [port],
            )


def _get_mtu_warnings(
    host_ports: Mapping[SwitchPort, InterfaceConfig],
    fabric_ports: Mapping[SwitchPort, InterfaceConfig],
    has_tagged_hosts: bool,
) -> Iterator[StatusWarning]:
    """Name the fabric ports that drop the largest frames that hosts on two switches exchange."""
    mtu_by_switch: dict[int, int] = {}
    for (switch, number), config in host_ports.items():
        mtu = config.mtu or STANDARD_MTU
        # A switch's ports often all have the MTU that its links need for standard frames.
        if STANDARD_MTU < mtu <= STANDARD_MTU + 2 * TAG_BYTES:
            mtu = STANDARD_MTU
        if number != LOCAL:  # Its MTU follows those of the other ports.
            mtu_by_switch[switch] = max(mtu, mtu_by_switch.get(switch, 0))
    if len(mtu_by_switch) < 2:
        return
    host_mtu = sorted(mtu_by_switch.values())[-2]
    # Linux lets a frame exceed the MTU by one tag, although not every network card does.
    working_mtu = host_mtu + TAG_BYTES * has_tagged_hosts
    if ports := [port for port, c in fabric_ports.items() if c.mtu and c.mtu < working_mtu]:
        yield make_warning(
            "link_mtu_too_small",
            Severity.CRITICAL,
            "the links at port {subjects} drop full-sized {frames} of hosts with MTU {host_mtu}; "
            "they need MTU {link_mtu}: `ovs-vsctl set interface NAME mtu_request={link_mtu}`",
            ports,
            frames="VLAN frames" if has_tagged_hosts else "frames",
            host_mtu=host_mtu,
            link_mtu=working_mtu + TAG_BYTES,
        )
