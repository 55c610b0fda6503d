"""The collective operations of distributed training, as steps of flows with barriers between."""

import random
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import permutations, zip_longest

from mininet_scenarios.flows.arrivals import FlowArrival

COLLECTIVES = "ring-all-reduce", "all-to-all", "permutation"
_DEFAULT_STEP_COUNT = 4  # of a collective that, unlike the ring, has no natural step count


@dataclass(frozen=True)
class Collective:
    """A job of `step_count` steps, in which every flow has `flow_size` bytes.

    `name` is one of COLLECTIVES. `switches` maps each participating host to its switch. Transfers
    between hosts of one switch do not use the fabric, so they are omitted.
    """

    name: str
    switches: Mapping[int, int]
    step_count: int
    flow_size: int

    def list_pairs(self) -> list[tuple[int, int]]:
        """Return the (src, dst) hosts that can exchange a flow in a step."""
        if self.name != "ring-all-reduce":
            return self._drop_local_pairs(list(permutations(self.switches, 2)))
        # Ranks alternate between the switches, so that every hop of the ring crosses the fabric.
        hosts_by_switch: dict[int, list[int]] = {}
        for host, switch in self.switches.items():
            hosts_by_switch.setdefault(switch, []).append(host)
        ring = [host for row in zip_longest(*hosts_by_switch.values()) for host in row if host]
        return self._drop_local_pairs(list(zip(ring, ring[1:] + ring[:1], strict=True)))

    def generate_flows(self, seed: int) -> list[FlowArrival[int]]:
        """Return all flows. Each waits for the whole previous step. `seed` selects permutations."""
        rng = random.Random(seed)
        flows: list[FlowArrival[int]] = []
        barrier: tuple[int, ...] = ()
        for _ in range(self.step_count):
            pairs = self._sample_pairs(rng) if self.name == "permutation" else self.list_pairs()
            flows += [FlowArrival(0.0, src, dst, self.flow_size, barrier) for src, dst in pairs]
            barrier = tuple(range(len(flows) - len(pairs), len(flows)))
        return flows

    def _sample_pairs(self, rng: random.Random) -> list[tuple[int, int]]:
        """Return a random cyclic permutation, in which no host sends to itself."""
        cycle = rng.sample(list(self.switches), len(self.switches))
        return self._drop_local_pairs(sorted(zip(cycle, cycle[1:] + cycle[:1], strict=True)))

    def _drop_local_pairs(self, pairs: list[tuple[int, int]]) -> list[tuple[int, int]]:
        return [(src, dst) for src, dst in pairs if self.switches[src] != self.switches[dst]]


def get_default_step_count(name: str, host_count: int) -> int:
    """Return the step count of one ring all-reduce, or a fixed count for the other collectives."""
    return 2 * (host_count - 1) if name == "ring-all-reduce" else _DEFAULT_STEP_COUNT
