"""Adapts some of Ryu's own apps so that they can run in the controller's process."""

import sys
from types import ModuleType
from typing import Any

from controller_app.model.ethernet import LLDP, LOOP_PROBE, SLOW_PROTOCOLS
from controller_app.model.settings import ControllerSettings
from controller_app.model.warnings import Severity, StatusWarning, make_warning
from controller_app.openflow import framework
from controller_app.openflow.encoder import ALL_BITS
from splitcore import InputError
from splitcore.text.messages import format_truncated_list

_MAX_PRIORITY = 0xFFFF  # the highest priority


def configure_colocated_apps(settings: ControllerSettings) -> tuple[StatusWarning, ...]:
    """Select the OpenFlow versions to offer and adapt the loaded apps. Return any warnings."""
    if (firewall := _get_loaded_app("rest_firewall")) and settings.first_table:
        _chain_firewall(firewall, settings.first_table)
    version = settings.openflow
    if version and (incompatible := _find_incompatible_apps(version)):
        raise InputError(
            f"openflow: {format_truncated_list(incompatible)} cannot "
            f"run under {version}; remove the key"
        )
    # ofctl_rest declares 1.5 support, but cannot read flow entries or groups under it.
    ofctl_needs_v13 = (
        bool(_get_loaded_app("ofctl_rest"))
        and version in (None, "1.5")
        and not _find_incompatible_apps("1.5")
    )
    if version or ofctl_needs_v13:
        protocol = framework.import_submodule("ofproto.ofproto_protocol")
        protocol.set_app_supported_versions([framework.WIRE_VERSIONS[version or "1.3"]])
    if version and ofctl_needs_v13:
        return (
            make_warning(
                "ofctl_rest_version",
                Severity.NOTICE,
                "ofctl_rest cannot read flows or groups under 1.5; remove the key `openflow`",
            ),
        )
    return ()


def _find_incompatible_apps(version: str) -> list[str]:
    """Return the loaded apps whose OFP_VERSIONS exclude `version`."""
    apps = framework.import_submodule("base.app_manager").AppManager.get_instance().applications_cls
    wire = framework.WIRE_VERSIONS[version]
    return [name for name, app in apps.items() if wire not in (app.OFP_VERSIONS or [wire])]


def _get_loaded_app(app: str) -> ModuleType | None:
    return sys.modules.get(f"{framework.PACKAGE}.app.{app}")


def _chain_firewall(firewall: Any, first_table: int) -> None:
    """Make rest_firewall a filter in table 0 that sends allowed packets to `first_table`."""
    # Lower its priorities by one, to reserve the highest for our probes.
    firewall.STATUS_FLOW_PRIORITY = _MAX_PRIORITY - 1
    firewall.ARP_FLOW_PRIORITY = _MAX_PRIORITY - 2
    firewall.ACL_FLOW_PRIORITY_MAX = _MAX_PRIORITY - 3
    ofctl_by_version = firewall.Firewall._OFCTL
    version = framework.WIRE_VERSIONS["1.3"]
    ofctl_by_version[version] = _FirewallOfctlAdapter(
        ofctl_by_version[version], first_table, firewall.ARP_FLOW_PRIORITY
    )
    log = firewall.FirewallController.packet_in_handler

    def log_firewall_packet_in(packet_in: Any) -> None:
        """Log only table 0 packet-ins. By default it logs every packet-in as blocked."""
        if packet_in.table_id == 0 and packet_in.cookie != ALL_BITS:
            log(packet_in)

    firewall.FirewallController.packet_in_handler = staticmethod(log_firewall_packet_in)


class _FirewallOfctlAdapter:
    """Wraps the ofctl library through which the firewall writes and reads its flow entries.

    The firewall allows a packet by output to port NORMAL, which floods, and it treats the flow
    entries of every table as its own.
    """

    def __init__(self, library: Any, first_table: int, arp_priority: int) -> None:
        self._library = library
        self._first_table = first_table
        self._arp_priority = arp_priority

    def mod_flow_entry(self, datapath: Any, flow: dict[str, Any], command: int) -> None:
        if flow["actions"] == [{"type": "OUTPUT", "port": "NORMAL"}]:
            flow = flow | {"actions": [{"type": "GOTO_TABLE", "table_id": self._first_table}]}
        self._library.mod_flow_entry(datapath, flow, command)
        if flow["priority"] == self._arp_priority:  # written once, as a switch connects
            for kind in LLDP, LOOP_PROBE, SLOW_PROTOCOLS:
                control = flow | {"priority": _MAX_PRIORITY, "match": {"dl_type": kind}}
                self._library.mod_flow_entry(datapath, control, command)

    def get_flow_stats(self, datapath: Any, waiters: Any) -> dict[str, list[dict[str, Any]]]:
        goto_actions = [f"GOTO_TABLE:{self._first_table}"]
        return {
            switch: [
                flow | {"actions": ["OUTPUT:NORMAL"]} if flow["actions"] == goto_actions else flow
                for flow in flows
                if flow["priority"] != _MAX_PRIORITY
            ]
            for switch, flows in self._library.get_flow_stats(
                datapath, waiters, {"table_id": 0}
            ).items()
        }
