"""Simulated switches around the real core, with a simulated clock and random channel delays."""

import random
from collections import Counter, defaultdict, deque
from collections.abc import MutableMapping
from dataclasses import replace
from functools import cache
from ipaddress import ip_address, ip_network
from itertools import count

from controller_app.controller import TICK_INTERVAL, ControllerCore
from controller_app.model import messages as m
from controller_app.model.ethernet import LLDP, LOOP_PROBE, EthernetFrame
from controller_app.model.jobs import SolveJob
from controller_app.model.pipeline import PipelineTable
from controller_app.model.rules import (
    CONTROLLER,
    IN_PORT,
    VLAN_PRESENT,
    FlowEntry,
    GroupType,
    MeterEntry,
    make_group_key,
)
from controller_app.model.settings import ControllerSettings
from controller_app.model.topology import SwitchPort
from controller_app.planning.solving import solve_job

BROADCAST = "ff:ff:ff:ff:ff:ff"
FEATURES = m.SwitchFeatures("", "1.5", (3, 1, 0), 10**6, 10**6)


def make_mac(number):
    return "02:00:" + number.to_bytes(4, "big").hex(":")


def build_frame(source, target=BROADCAST, vlan=0, kind=0x0800, payload=b""):
    addresses = (bytes.fromhex(address.replace(":", "")) for address in (target, source))
    return bytes(EthernetFrame(*addresses, vlan, kind, payload))


def build_leaf_spine(leaves, spines):
    return [(a, 100 + b) for a in range(1, leaves + 1) for b in range(1, spines + 1)]


@cache
def _mac_to_int(address):
    return int(address.replace(":", ""), 16)


def flow_matches(flow, packet):
    for name, expected in flow.match:
        value = packet.get(name, 0)
        if not isinstance(expected, tuple):
            hit = value == expected
        elif name == "eth_dst":
            hit = _mac_to_int(value) & _mac_to_int(expected[1]) == _mac_to_int(expected[0])
        elif name == "ipv4_dst":
            hit = ip_address(value) in ip_network("/".join(expected))
        else:
            hit = value & expected[1] == expected[0]
        if not hit:
            return False
    return True


class FlowTable:
    """One table's flow entries, indexed by their unmasked fields, with a cache of lookups."""

    def __init__(self):
        self._index = {}  # field names -> field values -> key -> sequence number of the insertion
        self._sequence, self._matched_fields, self._cache = count(), {}, {}

    def _get_index_entry(self, key):
        exact = {name: value for name, value in key.match if not isinstance(value, tuple)}
        return self._index.setdefault(tuple(exact), {}).setdefault(tuple(exact.values()), {})

    def add_key(self, key):
        self._get_index_entry(key)[key] = next(self._sequence)
        self._matched_fields |= dict(key.match)
        self._cache.clear()

    def remove_key(self, key):
        del self._get_index_entry(key)[key]
        self._cache.clear()

    def lookup_key(self, packet):
        """Return the key of the matching entry with the highest priority, and then the oldest."""
        values = tuple(map(packet.get, self._matched_fields))
        if values not in self._cache:
            ranks = {
                key: (key.priority, -sequence)
                for names, entries in self._index.items()
                for key, sequence in entries.get(tuple(packet.get(n, 0) for n in names), {}).items()
                if flow_matches(key, packet)
            }
            self._cache[values] = max(ranks, key=ranks.get, default=None)
        return self._cache[values]


class RuleStore(dict):
    """A switch's rules by key. It keeps `tables` current, also when a test modifies it."""

    def __init__(self):
        self.tables = defaultdict(FlowTable)

    def __setitem__(self, key, rule):
        if key.kind == "flow" and key not in self:
            self.tables[key.number].add_key(key)
        super().__setitem__(key, rule)

    def __delitem__(self, key):
        super().__delitem__(key)
        if key.kind == "flow":
            self.tables[key.number].remove_key(key)

    # The methods of dict would bypass the two above.
    update, setdefault = MutableMapping.update, MutableMapping.setdefault

    def pop(self, key, default=None):
        if key in self:
            default = self[key]
            del self[key]
        return default

    def clear(self):
        super().clear()
        self.tables.clear()


class SimulatedSwitch:
    def __init__(self, dpid):
        self.id, self.features = dpid, FEATURES
        self.rules, self.up, self.octets = RuleStore(), {}, Counter()
        self.hits = Counter()
        self.inbox, self.outbox = deque(), deque()
        self.epoch, self.connected = 0, False
        self.should_reject = lambda change: False
        self.foreign_keys = set()  # keys of externally added rules
        self.not_live = set()  # ports that are up, but have failed BFD
        self.strict = True  # a change that OpenFlow forbids fails the test, and is not just refused
        self.vlan_limit = 2  # Open vSwitch's vlan-limit

    def get_rules_of_type(self, kind):
        return [rule for rule in self.rules.values() if isinstance(rule, kind)]

    def get_port_info(self, number):
        address = f"0a:00:00:{self.id % 256:02x}:00:{number % 256:02x}"
        live = self.up[number] and number not in self.not_live
        return m.PortInfo(number, f"p{number}", address, self.up[number], 10.0, live)

    def apply_change(self, change):
        """Apply `change` with OpenFlow semantics, and return the error code if it is rejected."""
        verb, rule = change
        if self.should_reject(change):
            return "TABLE_FULL"
        if verb == "delete":
            self.rules.pop(rule.key, None)
            if not isinstance(rule, FlowEntry):
                for flow in self.get_rules_of_type(FlowEntry):
                    if rule.key in flow.local_dependencies:
                        del self.rules[flow.key]
            return None
        if not self.strict and (reason := self._get_openflow_error(verb, rule)):
            return reason
        assert all(key in self.rules for key in rule.local_dependencies), "unknown group or meter"
        if not isinstance(rule, FlowEntry):
            if verb == "add" and rule.key in self.rules and rule.key in self.foreign_keys:
                return f"{rule.key.kind.upper()}_EXISTS"
            assert (rule.key in self.rules) == (verb == "modify"), f"cannot {verb} {rule}"
        # Fields outside the wire format do not reach a switch.
        self.rules[rule.key] = (
            rule if isinstance(rule, MeterEntry) else replace(rule, path_dependencies=(), split=())
        )
        return None

    def _get_openflow_error(self, verb, rule):
        if missing := [key for key in rule.local_dependencies if key not in self.rules]:
            return f"UNKNOWN_{missing[0].kind.upper()}"
        if not isinstance(rule, FlowEntry) and (rule.key in self.rules) != (verb == "modify"):
            kind = rule.key.kind.upper()
            return f"{kind}_EXISTS" if verb == "add" else f"UNKNOWN_{kind}"
        return None

    def get_live_buckets(self, group):
        """Return the buckets that a group may use now."""
        group = self.rules[make_group_key(group)]
        live = [
            bucket
            for bucket in group.buckets
            if (self.up.get(bucket.watch_port) and bucket.watch_port not in self.not_live)
            or (bucket.watch_port, bucket.watch_group) == (None, None)
            or (bucket.watch_group is not None and self.get_live_buckets(bucket.watch_group))
        ]
        return live[:1] if group.type == GroupType.FAST_FAILOVER else live

    def has_select_group(self, flow):
        for key in flow.local_dependencies:
            if key.kind == "group" and self.rules[key].type == GroupType.SELECT:
                return True
        return False

    def lookup_flow(self, table, packet):
        return self.rules.get(self.rules.tables[table].lookup_key(packet))


class SimulatedNetwork:
    """`hosts` lists the switch of each host. Host n has the address mac(n), from 1."""

    def __init__(self, links, hosts, /, seed=0, lag=0.0, **settings):
        self.now, self.rng, self.lag = 0.0, random.Random(seed), lag
        self.switches, self.peers, self.hosts, self.failed_ports = {}, {}, {}, set()
        self.changes, self.received, self.offered = [], Counter(), {}
        # additional ports of bonded hosts, and ports connected by an external hub
        self.bonds, self.hubs = {}, []
        self.tx_counts = Counter()  # frames transmitted per port
        self.after_change = lambda: None
        self.solver = lambda job: m.SolveFinished(solve_job(job))
        self.controller = ControllerCore(ControllerSettings(**settings))
        for a, b in links:
            self.add_link(a, b)
        for number, dpid in enumerate(hosts, 1):
            self.hosts[make_mac(number)] = self.add_port(dpid)

    def add_port(self, dpid):
        switch = self.switches.setdefault(dpid, SimulatedSwitch(dpid))
        number = len(switch.up) + 1
        switch.up[number] = True
        switch.outbox.append(m.PortChanged(dpid, switch.get_port_info(number)))
        return SwitchPort(dpid, number)

    def add_link(self, a, b):
        local_port, remote_port = self.add_port(a), self.add_port(b)
        self.peers |= {local_port: remote_port, remote_port: local_port}

    def get_port(self, a, b):
        return next(p for p, q in self.peers.items() if (p.switch, q.switch) == (a, b))

    def set_link(self, port, working, silently=False):
        for end in port, self.peers[port]:
            (self.failed_ports.discard if working else self.failed_ports.add)(end)
            switch = self.switches[end.switch]
            switch.up[end.number] = working or silently
            switch.outbox.append(m.PortChanged(switch.id, switch.get_port_info(end.number)))

    def connect_switches(self, *dpids):
        for dpid in dpids or self.switches:
            switch = self.switches[dpid]
            switch.connected, switch.inbox, switch.outbox = (
                True,
                deque(),
                deque([m.SwitchConnected(dpid)]),
            )

    def disconnect_switch(self, dpid):
        self.switches[dpid].connected = False
        self.controller.handle_event(m.SwitchDisconnected(dpid), self.now)

    def reconnect_switch(self, dpid):
        """Close the connection from the controller's side. A running switch reconnects
        immediately."""
        running = self.switches[dpid].connected
        self.disconnect_switch(dpid)
        if running:
            self.connect_switches(dpid)

    def restart_controller(self):
        """Replace the controller. No switch is connected to the new one yet."""
        for switch in self.switches.values():
            switch.connected = False
        self.controller = ControllerCore(self.controller.settings)

    def update_settings(self, **changes):
        settings = replace(self.controller.settings, **changes)
        self.controller.handle_event(m.SettingsChanged(settings, "test"), self.now)

    def start_network(self):
        self.connect_switches()
        self.run_until_converged()
        for source in self.hosts:
            self.send_host_frame(source)
        self.run_until_converged()
        return self

    def send_host_frame(self, source, port=None, **content):
        return self.inject_frame(port or self.hosts[source], build_frame(source, **content))

    def inject_frame(self, port, raw):
        """Inject a frame at `port`. Unlike `trace_frame`, this updates counters and can cause a
        packet-in.
        """
        target, source, vlan, kind, *_ = EthernetFrame.from_bytes(raw)
        tags = (VLAN_PRESENT | vlan,) if vlan else ()
        packet = {"eth_src": source.hex(":"), "eth_dst": target.hex(":"), "kind": kind, "raw": raw}
        return Counter(self._process_ingress(port, packet | {"tags": tags, "own_tags": tags}, 0))

    def run_for(self, seconds):
        end = self.now + seconds
        while self.now < end:
            self._run_step()

    def run_until(self, condition, limit=30):
        """Run until the condition holds, and return how long that took."""
        start_time = self.now
        while not condition():
            assert self.now - start_time < limit, (
                f"not within {limit} s: {self.get_event_texts()[-5:]}"
            )
            self._run_step()
        return self.now - start_time

    def run_until_converged(self):
        self.run_for(0.2)
        self.run_until(
            lambda: (
                self.controller.is_plan_current() and not self.controller.get_unconfirmed_switches()
            )
        )

    def get_event_texts(self):
        return [entry.text for entry in self.controller.event_log.entries]

    def _run_step(self):
        self.now += TICK_INTERVAL / 2 + 1e-9
        for (source, target), rate in self.offered.items():
            self.switches[source].octets[target] += int(rate * 1e6 / 8 * TICK_INTERVAL / 2)
        for switch in self.switches.values():
            while switch.connected and switch.inbox and self.rng.random() >= self.lag:
                self._execute_command(switch, switch.inbox.popleft())
        for switch in self.switches.values():
            while switch.connected and switch.outbox and self.rng.random() >= self.lag:
                self.controller.handle_event(switch.outbox.popleft(), self.now)
        for command in self.controller.run_step(self.now):
            if isinstance(command, SolveJob):
                self.controller.handle_event(self.solver(command), self.now)
            elif isinstance(command, m.ReadShapers):
                self.controller.handle_event(m.ShaperRates({}), self.now)
            elif isinstance(command, m.ForceReconnect):
                self.reconnect_switch(command.switch)
            elif command.switch in self.switches:
                self.switches[command.switch].inbox.append(command)

    def _execute_command(self, switch, command):
        def send_reply(kind, *content, **more):
            switch.outbox.append(kind(switch.id, *content, number=command.number, **more))

        if isinstance(command, m.FullStateRequest):
            switch.epoch += 1
            installed = switch.rules.values()
            ports = tuple(map(switch.get_port_info, switch.up))
            send_reply(m.FullStateReply, switch.epoch, switch.features, ports, tuple(installed))
        elif isinstance(command, m.BatchRequest) and command.epoch == switch.epoch:
            errors = {}
            # Between two barriers a switch may work in any order.
            for change in self.rng.sample(command.changes, len(command.changes)):
                self.changes.append((switch.id, change))
                if reason := switch.apply_change(change):
                    errors[change.rule.key] = reason
                self.after_change()
            send_reply(m.BatchReply, switch.epoch, errors)
        elif isinstance(command, m.AuditRequest) and command.epoch == switch.epoch:
            ports = tuple(map(switch.get_port_info, switch.up))
            send_reply(
                m.AuditReply,
                switch.epoch,
                tuple(switch.rules.values()),
                ports=ports,
                octets=dict(switch.hits),
            )
        elif isinstance(command, m.StatsRequest):
            flows = {
                flow.key: switch.octets[dict(flow.match).get("metadata")] + switch.hits[flow.key]
                for flow in switch.get_rules_of_type(FlowEntry)
                if flow.table in command.tables
            }
            ports = dict.fromkeys(switch.up, 0) if command.include_ports_and_groups else {}
            send_reply(m.StatsReply, ports, flows)
        elif isinstance(command, m.SendProbe):
            self.deliver_probe(SwitchPort(switch.id, command.port), command.token)
        elif isinstance(command, m.SendNeighborRequest):
            request = build_frame(command.source.mac, vlan=command.source.vlan, kind=0x0806)
            self.received += self.inject_frame(SwitchPort(switch.id, command.port), request)
        elif isinstance(command, m.ReinjectPacket):
            self.received += self.inject_frame(SwitchPort(switch.id, command.port), command.frame)
        elif isinstance(command, m.PacketOut) and EthernetFrame.from_bytes(command.frame).token:
            assert EthernetFrame.from_bytes(command.frame).ethertype == LOOP_PROBE
            origin = SwitchPort(switch.id, command.port)
            link_peers = (
                [self.peers[origin]]
                if origin in self.peers and origin not in self.failed_ports
                else []
            )
            for port in *self._get_hub_peers(origin), *link_peers:
                self.inject_frame(port, command.frame)

    def _get_hub_peers(self, port):
        others = [p for hub in self.hubs if port in hub for p in hub if p != port]
        return [p for p in others if self.switches[p.switch].up[p.number]]

    def deliver_probe(self, port, token):
        if port.number == CONTROLLER:
            self.switches[port.switch].outbox.append(m.ProbeReceived(*port, token))
        elif port in self.peers and port not in self.failed_ports:
            remote_port = self.peers[port]
            if flow := self.switches[remote_port.switch].lookup_flow(
                PipelineTable.PORT, {"eth_type": LLDP, "in_port": remote_port.number}
            ):
                self.switches[remote_port.switch].hits[flow.key] += 1
                self.switches[remote_port.switch].outbox.append(
                    m.ProbeReceived(*remote_port, token)
                )

    def trace_frame(self, source, target, port=None, tag=0):
        """Trace a frame through every live bucket, and count the outcomes of its copies.

        An outcome is a host's address, "cut", "no path", "miss", "loop", "controller" or "sample".
        `tag` is the host's own VLAN tag, as an OpenFlow `vlan_vid`.
        """
        tags = (tag,) if tag else ()
        packet = {"eth_src": source, "eth_dst": target, "kind": 0x0800, "own_tags": tags}
        return Counter(
            self._process_ingress(port or self.hosts[source], packet | {"tags": tags}, 0)
        )

    def _process_ingress(self, port, packet, hops):
        # A path may cross each switch, and so may the backup that takes over from it.
        if hops > 2 * len(self.switches) * (1 + len(self.hubs)):
            yield "loop"
            return
        switch, table = self.switches[port.switch], PipelineTable.PORT
        tags, hidden = packet["tags"][: switch.vlan_limit], packet["tags"][switch.vlan_limit :]
        kind = 0x8100 if hidden else packet["kind"]
        packet = packet | {"in_port": port.number, "metadata": 0, "eth_type": kind}
        native = not hops and self.controller.settings.get_port_vlans(port).native
        if native and not (tags and tags[0] & 0xFFF):
            packet["own_tags"] = (VLAN_PRESENT | native,)
        while True:
            packet["vlan_vid"] = tags[0] if tags else 0
            flow = switch.lookup_flow(table, packet)
            if flow and "raw" in packet and table != PipelineTable.PAIR:
                switch.hits[flow.key] += 1
            if flow is None and table == PipelineTable.SAMPLE:
                return
            if flow is None or not (flow.actions or flow.goto):
                yield "no path" if flow else "miss"
                return
            if flow.actions:
                packet["hidden"], packet["flooded"] = hidden, table == PipelineTable.SAMPLE
                tags = yield from self._apply_actions(switch, flow.actions, packet, tags, hops)
            if flow.goto is None:
                return
            if switch.has_select_group(flow):  # Open vSwitch recirculates, and parses again.
                all_tags = tags + hidden
                tags, hidden = all_tags[: switch.vlan_limit], all_tags[switch.vlan_limit :]
                packet["eth_type"] = 0x8100 if hidden else packet["kind"]
            if flow.metadata is not None:
                packet["metadata"] = flow.metadata
            table = flow.goto

    def _apply_actions(self, switch, actions, packet, tags, hops):
        """Apply a flow entry's or a bucket's `actions`, and return the resulting tags."""
        for kind, value in actions:
            if kind == "push":
                tags = (VLAN_PRESENT, *tags)
            elif kind in ("label", "pop"):
                tags = tags[1:] if kind == "pop" else (VLAN_PRESENT | value, *tags[1:])
            elif kind == "group":
                buckets = switch.get_live_buckets(value)
                yield from () if buckets else ("cut",)
                if len(buckets) <= 8 or "raw" in packet:
                    for bucket in buckets:
                        yield from self._apply_actions(switch, bucket.actions, packet, tags, hops)
                    continue
                # A group of hash slots repeats a few buckets, so each is traced once.
                for repeated, bucket_count in Counter(b.actions for b in buckets).items():
                    copies = packet | {"copies": packet.get("copies", 1) * bucket_count}
                    outcomes = self._apply_actions(switch, repeated, copies, tags, hops)
                    yield from list(outcomes) * bucket_count
            elif value == CONTROLLER:
                if "raw" in packet:
                    packet_in_fields = packet["in_port"], packet["raw"], packet["flooded"]
                    switch.outbox.append(m.PacketIn(switch.id, *packet_in_fields))
                yield "sample" if packet["flooded"] else "controller"
            elif value != packet["in_port"]:
                port = SwitchPort(switch.id, packet["in_port"] if value == IN_PORT else value)
                yield from self._process_egress(
                    port, packet | {"tags": tags + packet["hidden"]}, hops
                )
        return tags

    def _process_egress(self, port, packet, hops):
        self.tx_counts[port] += packet.get("copies", 1)
        if port in self.failed_ports:
            yield "cut"
        elif port in self.peers:
            yield from self._process_ingress(self.peers[port], packet, hops + 1)
        else:
            native = self.controller.settings.get_port_vlans(port).native
            own_tags = tuple(t for t in packet["own_tags"] if t & 0xFFF not in (0, native))
            assert packet["tags"] == own_tags, "a label reached a host, or its tag changed"
            for address, host_port in self.hosts.items():
                if port in (
                    host_port,
                    *self.bonds.get(address, ()),
                    *self._get_hub_peers(host_port),
                ):
                    yield address
            for other in self._get_hub_peers(port):
                yield from self._process_ingress(other, packet, hops + 1)

    def find_broken_pairs(self):
        """Return the ordered pairs of hosts for which some frame would not arrive."""
        pairs = [(a, b) for a in self.hosts for b in self.hosts if a != b]
        return [(a, b) for a, b in pairs if set(self.trace_frame(a, b)) != {b}]

    def get_weights(self, source, target):
        """Return the weight towards each neighbour in the pair's group on the switch."""
        switch = self.switches[source]
        group = switch.lookup_flow(PipelineTable.PAIR, {"metadata": target}).group
        weights = Counter()
        for bucket in switch.rules[make_group_key(group)].buckets:
            weights[self.peers[SwitchPort(source, bucket.port)].switch] += bucket.weight
        return dict(weights)
