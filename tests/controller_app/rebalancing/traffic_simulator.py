"""Flows on the simulated network. TCP shares links fairly; counters behave as Open vSwitch's."""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from functools import cache

from controller_app.controller import TICK_INTERVAL
from controller_app.model import messages as m
from controller_app.model.pipeline import PipelineTable
from controller_app.model.rules import GroupEntry
from controller_app.model.topology import SwitchPort
from tests.controller_app.simulator import SimulatedNetwork

CAPACITY = 10.0  # of every simulated link


@dataclass(frozen=True)
class SimulatedFlow:
    """A flow between two leaves, with a fixed `rate` or else TCP."""

    hash: int
    src: int = 1
    dst: int = 2
    rate: float | None = None


def compute_fair_rates(paths, fixed_rates):
    """Return max-min fair rates, in the capacity that the flows with `fixed_rates` leave."""
    spare, rates = defaultdict(lambda: CAPACITY), dict(fixed_rates)
    for flow, rate in fixed_rates.items():
        for link in paths[flow]:
            spare[link] -= rate
    while growing := [flow for flow in paths if flow not in rates]:
        flow_counts = Counter(link for flow in growing for link in paths[flow])
        share, bottleneck = min((max(0, spare[link]) / n, link) for link, n in flow_counts.items())
        for flow in (flow for flow in growing if bottleneck in paths[flow]):
            rates[flow] = share
            for link in paths[flow]:
                spare[link] -= share
    return rates


@cache
def select_buckets(weights):
    """Return the bucket of each of 256 hash values, as Open vSwitch 3.1 selects it."""
    size = next(n for n in (16, 32, 64, 128, 256) if n * min(weights) >= sum(weights))
    table = []
    for _ in range(size):
        table.append(max(range(len(weights)), key=lambda k: weights[k] / (2 * table.count(k) + 1)))
    return table * (256 // size)


class LoadedNetwork(SimulatedNetwork):
    """A leaf-spine fabric that carries `flows`."""

    def __init__(self, *args, **settings):
        super().__init__(*args, **{"detours": False, **settings})
        self.flows, self.delivered = [], 0.0
        self.poll_counts = Counter()  # by switch
        self.reply_seconds = 0.0  # that a switch takes for a poll
        self.honors_refresh = True
        self.ignores_weights = False
        self._port_bytes, self._bucket_bytes, self._uncounted = Counter(), Counter(), Counter()
        self._state, self._rates, self._revalidated_at = None, None, 0.0

    def get_group(self, src=1, dst=2):
        switch = self.switches[src]
        flow = switch.lookup_flow(PipelineTable.PAIR, {"metadata": dst})
        return switch.rules[GroupEntry(flow.group).key]

    def get_spines(self, src=1, dst=2):
        """Return the spine that each of 256 hash values takes."""
        buckets = self.get_group(src, dst).buckets
        spines = [self.peers[SwitchPort(src, bucket.port)].switch for bucket in buckets]
        return [spines[k] for k in self._select_buckets(buckets)]

    def _select_buckets(self, buckets):
        return select_buckets(tuple(1 if self.ignores_weights else b.weight for b in buckets))

    def get_swap_count(self):
        return self.controller.rebalancer.reporter.totals["slots_moved_balance"] // 2

    def _compute_rates(self):
        pairs = {(flow.src, flow.dst) for flow in self.flows}
        spines = {pair: self.get_spines(*pair) for pair in pairs}
        groups = {pair: self.get_group(*pair) for pair in pairs}
        paths = {}
        for index, flow in enumerate(self.flows):
            spine = spines[flow.src, flow.dst][flow.hash]
            paths[index] = self.get_port(flow.src, spine), self.get_port(spine, flow.dst)
        fixed_rates = {n: flow.rate for n, flow in enumerate(self.flows) if flow.rate is not None}
        rates = compute_fair_rates(paths, fixed_rates)
        loads, hash_rates, self.offered = Counter(), Counter(), Counter()
        for index, rate in rates.items():
            flow = self.flows[index]
            self.offered[flow.src, flow.dst] += rate
            hash_rates[flow.src, groups[flow.src, flow.dst].key, flow.hash] += rate
            loads.update(dict.fromkeys(paths[index], rate))
        self.delivered = sum(
            rate * CAPACITY / max(CAPACITY, *(loads[link] for link in paths[index]))
            for index, rate in rates.items()
        )
        return {link: min(load, CAPACITY) for link, load in loads.items()}, hash_rates

    def _run_step(self):
        if (state := (id(self.flows), len(self.changes))) != self._state:
            self._state, self._rates = state, self._compute_rates()
        for totals, rates in zip((self._port_bytes, self._uncounted), self._rates, strict=True):
            totals.update({key: rate * 1e6 / 8 * TICK_INTERVAL / 2 for key, rate in rates.items()})
        if self.now - self._revalidated_at >= 0.5:
            self._revalidate()
        super()._run_step()

    def _revalidate(self):
        """Credit the bytes since the last revalidation to the current buckets."""
        tables = {}
        for (switch, key, hash_value), octets in self._uncounted.items():
            if (switch, key) not in tables:
                buckets = self.switches[switch].rules[key].buckets
                tables[switch, key] = self._select_buckets(buckets)
            self._bucket_bytes[switch, key, tables[switch, key][hash_value]] += octets
        self._uncounted, self._revalidated_at = Counter(), self.now

    def _read_buckets(self, switch):
        return {
            group.id: tuple(
                int(self._bucket_bytes[switch.id, group.key, k]) for k in range(len(group.buckets))
            )
            for group in switch.get_rules_of_type(GroupEntry)
        }

    def _execute_command(self, switch, command):
        super()._execute_command(switch, command)
        match command:
            case m.StatsRequest(include_ports_and_groups=True):
                ports = {n: int(self._port_bytes[SwitchPort(switch.id, n)]) for n in switch.up}
                groups = self._read_buckets(switch)
                reply = switch.outbox[-1]
                # No simulated flow is encapsulated, so a pair's narrower matches count nothing.
                flows = {
                    key: 0 if key.number == PipelineTable.PAIR and len(key.match) > 1 else octets
                    for key, octets in reply.flows.items()
                }
                switch.outbox[-1] = replace(reply, ports=ports, groups=groups, flows=flows)
            case m.BucketStatsRequest():
                self.poll_counts[switch.id] += 1
                content = self._read_buckets(switch), self.reply_seconds
                switch.outbox.append(m.BucketStatsReply(switch.id, *content, number=command.number))
            case m.RefreshCounters() if self.honors_refresh:
                self._revalidate()
            case m.BatchRequest():  # A group mod resets the group's counters.
                changed = {(switch.id, change.rule.key) for change in command.changes}
                for key in [key for key in self._bucket_bytes if key[:2] in changed]:
                    del self._bucket_bytes[key]
