"""The last known configuration of each switch. A port never opens because a connection is lost."""

from collections.abc import Iterable, Mapping

from controller_app.compiler.edge import decode_database_ports
from controller_app.model.messages import FullStateReply, SwitchConfigsChanged
from controller_app.model.rules import FlowEntry
from controller_app.model.switch_config import BridgeConfig, InterfaceConfig

# Seconds for which a newly connected switch is left alone, until its database is read.
READ_TIMEOUT = 2.0  # twice the reconnection backoff of the switch recipe
LONG_READ_TIMEOUT = 10.0  # if there is evidence of a database; the default backoff is 8 s


class SwitchConfigRegistry:
    """Keeps the switches' configurations, and decides how long to wait for a missing one."""

    def __init__(self) -> None:
        self.configs: Mapping[int, BridgeConfig] = {}  # replaced on change, never modified
        self.last_update: SwitchConfigsChanged | None = None  # None if no client runs
        self._waiting_since: dict[int, float] = {}
        self._bridge_names: dict[int, str] = {}  # of the switches in use, by datapath id

    def handle_update(self, event: SwitchConfigsChanged) -> None:
        """Record the bridges that are monitored now, and keep the others' last configuration."""
        self.last_update = event
        self._store_configs(event.bridges)
        for switch in event.bridges:
            self._waiting_since.pop(switch, None)

    def _store_configs(self, bridges: Mapping[int, BridgeConfig]) -> None:
        """Store `bridges`. Among several with one datapath id, select the switch that is in use."""
        configs = dict(self.configs)
        for switch, bridge in bridges.items():
            while bridge.duplicate and bridge.name != self._bridge_names.get(switch):
                bridge = bridge.duplicate
            configs[switch] = bridge
        self.configs = configs

    def poll_switch(self, event: FullStateReply, now: float) -> bool:
        """Return True once the switch's configuration is known, or the wait for it has timed out.

        After a timeout, the ports whose installed rules came from the database carry no VLAN.
        """
        switch = event.switch
        update = self.last_update
        if update is None or event.features.ovs is None:
            return True
        self._bridge_names[switch] = event.features.name
        if bridge := update.bridges.get(switch):
            if bridge.duplicate:
                self._store_configs({switch: bridge})
            return True
        if switch in self.configs and event.rules:
            return True
        closed_ports = decode_database_ports(r for r in event.rules if isinstance(r, FlowEntry))
        is_expected = closed_ports or update.is_loading or switch in self.configs
        waited = now - self._waiting_since.setdefault(switch, now)
        if waited < (LONG_READ_TIMEOUT if is_expected else READ_TIMEOUT):
            return False
        if closed_ports:
            open_ports = {port.number for port in event.ports} - closed_ports
            config = BridgeConfig(dict.fromkeys(open_ports, InterfaceConfig()))
            self.configs = {**self.configs, switch: config}
        return True

    def get_unmonitored_switches(self, switches: Iterable[int]) -> list[int]:
        """Return those of `switches` whose database is not being read."""
        update = self.last_update
        return sorted(switch for switch in switches if update and switch not in update.bridges)
