"""The attachment point of each station: one port, or the several ports of a bond.

A station that appears on another port has moved, and one that returns has moved again, as after a
failover. `bond_evidence` decides whether a station that keeps returning is on a bond.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field

from controller_app.hosts.bond_evidence import BOND_DETECTION_WINDOW, BondEvidence
from controller_app.model.ethernet import EthernetFrame
from controller_app.model.event_log import EventLog
from controller_app.model.names import format_element, format_elements
from controller_app.model.settings import ControllerSettings
from controller_app.model.topology import AttachmentPoint, HostAddress, SwitchPort
from controller_app.model.warnings import Severity, StatusWarning, make_warning

FLAPPING_RETURN_COUNT = 6  # returns within BOND_DETECTION_WINDOW; a migration causes fewer
# MAC prefixes of VRRP, CARP and HSRP. Two routers that contend for one address look like a bond,
# and would contend forever if they could not receive each other's frames.
VIRTUAL_ROUTER_PREFIXES = (
    *("00:00:5e:00:01:", "00:00:5e:00:02:"),
    *("00:00:0c:07:ac:", "00:00:0c:9f:f", "00:05:73:a0:0"),
)
# seconds that a port may be idle longer than the others before it leaves a bond
BOND_MEMBER_TIMEOUT = 60.0
MAX_BOND_PORTS = 8  # also limits an address's moves within BOND_DETECTION_WINDOW


@dataclass
class _PortUsage:
    """A station's use of a port."""

    active_at: float  # when it last sent on the port, or answered a probe from it
    octets: int | None = 0  # None for an adopted flow entry, whose first reading shows no activity
    idle_readings: int = 0
    left_at: float | None = None


@dataclass
class _StationRecord:
    # In the order of first use, so that a later claim to an address never outranks its owner.
    uses: dict[SwitchPort, _PortUsage] = field(default_factory=dict)
    declared: bool = False
    returns: list[float] = field(default_factory=list)  # times of its recent returns to a port
    evidence: BondEvidence | None = None  # created on demand, as most stations never move
    # The ports that left its bond by going down, and whether each is usable again.
    former_ports: dict[SwitchPort, bool] = field(default_factory=dict)

    def get_recently_left_ports(self, now: float) -> list[SwitchPort]:
        """Return the ports that the station left within BOND_DETECTION_WINDOW."""
        ends = ((port, use.left_at) for port, use in self.uses.items())
        return [
            port
            for port, left_at in ends
            if left_at is not None and now - left_at < BOND_DETECTION_WINDOW
        ]


class HostTable:
    """Keeps the attachment point of each station, learned or declared."""

    def __init__(self, settings: ControllerSettings, event_log: EventLog) -> None:
        self.settings = settings
        self.attachments: dict[HostAddress, AttachmentPoint] = {}
        # the attachment points that have several ports
        self.bonds: dict[HostAddress, AttachmentPoint] = {}
        self.changed = False
        self._event_log = event_log
        self._records: dict[HostAddress, _StationRecord] = {}
        self._per_port: Counter[SwitchPort] = Counter()
        self._isolated_switches: frozenset[int] = frozenset()

    def apply_settings(self, settings: ControllerSettings) -> None:
        """Replace the active settings."""
        self.settings = settings

    def pop_changed(self) -> bool:
        """Return True if any attachment point has changed since the last call."""
        changed = self.changed
        self.changed = False
        return changed

    def get_limit_warnings(self) -> Iterator[StatusWarning]:
        """Yield a warning for each limit on addresses that has been reached."""
        port_limit = self.settings.max_hosts_per_port
        if full_ports := [port for port, count in self._per_port.items() if count >= port_limit]:
            yield make_warning(
                "port_host_limit",
                Severity.CRITICAL,
                "port {subjects}: max_hosts_per_port ({limit}) is reached, so frames from new"
                " addresses are dropped; raise it",
                full_ports,
                limit=port_limit,
            )
        if len(self.attachments) >= self.settings.max_hosts:
            yield make_warning(
                "host_limit",
                Severity.CRITICAL,
                "max_hosts ({limit}) is reached, so frames from new addresses are dropped; "
                "raise it",
                limit=self.settings.max_hosts,
            )

    def is_new_location(self, station: HostAddress, port: SwitchPort, now: float) -> bool:
        """Return True if `station` is known elsewhere, and was not recently at `port`."""
        attachment = self.attachments.get(station)
        return bool(
            attachment
            and port
            not in (*attachment.ports, *self._records[station].get_recently_left_ports(now))
        )

    def is_flapping(self, station: HostAddress, now: float) -> bool:
        """Return True if `station` keeps moving between ports that are not a bond."""
        returns = self._records[station].returns
        return len(returns) == FLAPPING_RETURN_COUNT and now - returns[0] < BOND_DETECTION_WINDOW

    def learn_station(
        self, station: HostAddress, port: SwitchPort, now: float, frame: EthernetFrame | None = None
    ) -> bool:
        """Learn `station` at `port`, within the limits. Return True if it is now attached there."""
        old = self.attachments.get(station)
        if old and frame:
            record = self._records[station]
            record.evidence = record.evidence or BondEvidence()
            record.evidence.record_frame(frame, port, now)
        if old and port in old.ports:
            return True
        if station in self.settings.static_hosts or not self._is_below_port_limit(port):
            return False
        if old is None:
            if len(self.attachments) >= self.settings.max_hosts:
                return False
            self._set_ports(station, [port], now)
            return True
        record = self._records[station]
        recently_left = record.get_recently_left_ports(now)
        if port in recently_left:
            record.returns = [*record.returns, now][-FLAPPING_RETURN_COUNT:]
        members = self._find_bond_ports(station, port, now) if port in recently_left else set()
        if members.issuperset(old.ports):
            record.returns = []
            joining = filter(self._is_below_port_limit, members.intersection(recently_left))
            self._set_ports(station, [*old.ports, *joining], now)
            ports = format_elements(self.attachments[station].ports)
            self._event_log.log_event("host", f"{station} sends on {ports}, as a bond does")
        elif port in recently_left or len(recently_left) + len(old.ports) < MAX_BOND_PORTS:
            self._set_ports(station, [port], now)
            self._event_log.log_event(
                "host",
                f"{station} moved from {format_element(old.unicast_port)} "
                f"to {format_element(port)}",
            )
        return port in self.attachments[station].ports

    def _find_bond_ports(
        self, station: HostAddress, port: SwitchPort, now: float
    ) -> set[SwitchPort]:
        """Return the bond that includes `port`, if any. A virtual router needs its host's bond."""
        record = self._records[station]
        if station.mac.startswith(VIRTUAL_ROUTER_PREFIXES):
            ports = {*self.attachments[station].ports, *record.get_recently_left_ports(now)}
            return ports if any(ports <= set(bond.ports) for bond in self.bonds.values()) else set()
        return record.evidence.get_bond_ports(port, now) if record.evidence else set()

    def iter_unconfirmed_ports(self) -> Iterator[tuple[HostAddress, SwitchPort]]:
        """Yield each learned station with a port of a bond on which it may or may not receive.

        That is an idle or former port of its own bond, or a port of a bond that includes its ports.
        """
        bonds_by_port = self._index_bonds_by_port()
        for station, (_, ports) in self.attachments.items():
            record = self._records[station]
            yield from ((station, p) for p, is_usable in record.former_ports.items() if is_usable)
            if record.declared or ports[0] not in bonds_by_port:
                continue
            cutoff = max(record.uses[port].active_at for port in ports) - BOND_MEMBER_TIMEOUT / 2
            yield from ((station, p) for p in ports if record.uses[p].active_at < cutoff)
            if set(ports) < set(bond_ports := bonds_by_port[ports[0]]):
                yield station, next(port for port in bond_ports if port not in ports)

    def _index_bonds_by_port(self) -> dict[SwitchPort, tuple[SwitchPort, ...]]:
        """Return the ports of the largest bond that includes each port."""
        bonds = sorted(dict.fromkeys(bond.ports for bond in self.bonds.values()), key=len)
        return {port: ports for ports in bonds for port in ports}

    def confirm_port(self, station: HostAddress, port: SwitchPort, now: float) -> None:
        """Record that `station` receives on `port`, so that it belongs to that port's bond."""
        record = self._records[station]
        ports = self.attachments[station].ports
        if port in ports:
            record.uses[port].active_at = now
            return
        bond_ports = self._index_bonds_by_port().get(port, ())
        if not set(ports) < set(bond_ports):
            bond_ports = (port,) if record.former_ports.get(port) else ()
        joining = [
            p
            for p in bond_ports
            if p not in ports
            and self._is_below_port_limit(p)
            and self.settings.port_allows_vlan(p, station.vlan)
        ]
        self._set_ports(station, [*ports, *joining][:MAX_BOND_PORTS], now)

    def set_isolated_switches(self, switches: frozenset[int], now: float) -> None:
        """Deliver to no bond through `switches`, unless it has ports on no other switch."""
        if switches == self._isolated_switches:
            return
        self._isolated_switches = switches
        bonds, self.bonds = self.bonds, {}  # Their ports are ranked again.
        for station, (_, ports) in bonds.items():
            declared_ports = self.settings.static_hosts.get(station, ports)
            self._set_ports(station, [port for port in declared_ports if port in ports], now)

    def import_station(
        self, station: HostAddress, port: SwitchPort, is_primary: bool, now: float
    ) -> None:
        """Import a port that a previous controller learned. Several for one station are a bond."""
        old = self.attachments.get(station)
        must_relearn = station in self.settings.static_hosts or station.mac.startswith(
            VIRTUAL_ROUTER_PREFIXES
        )
        if old and not must_relearn:
            if is_primary and port not in old.ports:
                record = self._records[station]
                record.uses = {port: _PortUsage(now)} | record.uses
            self._set_ports(station, [*old.ports, port], now)
        else:
            self.learn_station(station, port, now)
        if (known := self._records.get(station)) and port in known.uses:
            known.uses[port].octets = None

    def detach_switch(self, switch: int, now: float) -> None:
        """Remove the learned stations from `switch`, before its rules are imported again."""
        for station, (_, ports) in list(self.attachments.items()):
            remaining = [port for port in ports if port.switch != switch]
            if len(remaining) < len(ports) and not self._records[station].declared:
                self._set_ports(station, remaining, now)

    def _is_below_port_limit(self, port: SwitchPort) -> bool:
        return self._per_port[port] < self.settings.max_hosts_per_port

    def _set_ports(self, station: HostAddress, ports: Collection[SwitchPort], now: float) -> None:
        """Attach `station` to exactly `ports`. If `ports` is empty, remove the station."""
        record = self._records.setdefault(station, _StationRecord())
        uses = record.uses
        old = self.attachments.get(station)
        before = old.ports if old else ()
        for port in ports:
            if port not in before:
                uses[port] = _PortUsage(now)
                record.former_ports.pop(port, None)
        for port in set(before).difference(ports):
            uses[port].left_at = now
        if len(uses) > 2 * MAX_BOND_PORTS:
            del uses[next(p for p in list(uses)[1:] if p not in ports)]
        ranked = tuple(ports if record.declared else (port for port in uses if port in ports))
        if len(ranked) > 1 and not record.declared:
            # All the stations behind one bond take their broadcasts from the same port.
            peers = (bond.ports for bond in self.bonds.values() if {*bond.ports} == {*ranked})
            ranked = next(peers, ranked)
        ranked = tuple(sorted(ranked, key=lambda port: port.switch in self._isolated_switches))
        self._per_port.subtract(before)
        self._per_port.update(ranked)
        self.bonds.pop(station, None)
        if not ranked:
            self.changed |= self.attachments.pop(station, None) is not None
            del self._records[station]
            return
        # A station may no longer receive on a port on which it has stopped sending.
        reachable = [p for p in ranked if p.switch not in self._isolated_switches] or ranked
        active_ports = (port for port in reachable if uses[port].idle_readings < 2)
        unicast_port = next(active_ports, None) or max(reachable, key=lambda p: uses[p].active_at)
        attachment = self.attachments[station] = AttachmentPoint(unicast_port, ranked)
        if len(ranked) > 1:
            self.bonds[station] = attachment
        self.changed |= attachment != old

    def revalidate_stations(
        self, is_usable: Callable[[HostAddress, SwitchPort], bool], now: float
    ) -> None:
        """Attach the declared stations, and detach every station from ports that it cannot use."""
        declared = self.settings.static_hosts
        for station in [s for s, r in self._records.items() if r.declared != (s in declared)]:
            self._set_ports(station, (), now)
        for station in declared:
            self._records.setdefault(station, _StationRecord(declared=True))
        for station, record in list(self._records.items()):
            unusable_ports = [port for port in record.uses if not is_usable(station, port)]
            if record.former_ports or (unusable_ports and not record.declared):
                members = self.bonds[station].ports if station in self.bonds else ()
                former_ports = [*record.former_ports, *set(members).intersection(unusable_ports)]
                record.former_ports = {
                    port: is_usable(station, port) for port in former_ports[-MAX_BOND_PORTS:]
                }
            if unusable_ports or record.declared:
                candidate_ports = declared.get(station) or self.attachments[station].ports
                self._set_ports(
                    station, [port for port in candidate_ports if is_usable(station, port)], now
                )
                for port in unusable_ports:
                    record.uses.pop(port, None)

    def revert_looped_moves(self, ports: Collection[SwitchPort], now: float) -> None:
        """Undo moves to `ports` that were caused by looped frames."""
        for station, attachment in list(self.attachments.items()):
            record = self._records[station]
            remaining = [port for port in attachment.ports if port not in ports]
            if record.declared or len(remaining) == len(attachment.ports):
                continue
            left_at = {
                port: record.uses[port].left_at or 0.0
                for port in record.get_recently_left_ports(now)
                if port not in ports
            }
            # Only a bond's ports are left together. Earlier ones belong to earlier moves.
            previous = [port for port, time in left_at.items() if time == max(left_at.values())]
            if original_ports := remaining or previous:
                self._set_ports(station, original_ports, now)

    def update_activity(
        self, switch: int, octets: Mapping[tuple[HostAddress, int], int], now: float
    ) -> None:
        """Update each station's activity on `switch` from byte counts, and expire idle stations."""
        for (station, number), count in octets.items():
            record = self._records.get(station)
            if use := record and record.uses.get(SwitchPort(switch, number)):
                if use.octets is None:
                    use.octets = count
                elif use.octets == count:
                    use.idle_readings += 1
                else:
                    use.octets = count
                    use.active_at = now
                    use.idle_readings = 0
        for station, ports in list(self._iter_active_ports(switch, now)):
            self._set_ports(station, ports, now)

    def _iter_active_ports(
        self, switch: int, now: float
    ) -> Iterator[tuple[HostAddress, Collection[SwitchPort]]]:
        for station, attachment in self.attachments.items():
            if all(port.switch != switch for port in attachment.ports):
                continue
            record = self._records[station]
            last_active = {port: record.uses[port].active_at for port in attachment.ports}
            last = max(last_active.values())
            if last < now - self.settings.host_timeout and not record.declared:
                yield station, ()
            elif len(last_active) > 1:
                yield (
                    station,
                    [
                        p
                        for p in last_active
                        if record.declared or last_active[p] > last - BOND_MEMBER_TIMEOUT
                    ],
                )
