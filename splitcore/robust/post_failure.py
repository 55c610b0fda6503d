"""The network load of a whole plan after a failure."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile

import numpy as np

from splitcore.dataplane.apportionment import redistribute_weights
from splitcore.dataplane.backups import BackupRoutes, get_lane
from splitcore.model.arrays import Floats, Ints, Mask, get_member_indices
from splitcore.model.instance import RoutingModel
from splitcore.model.pathset import PathSet
from splitcore.robust.repair import Arcs, FallbackRouter, SingleFailure, compute_failover_shares


@dataclass(frozen=True, eq=False)
class TrafficState:
    """The rate on each path of some sets. `dropped` is what no working path was given."""

    flows: tuple[tuple[PathSet, Floats], ...]
    utilization: Floats
    dropped: float

    @property
    def peak(self) -> float:
        """The highest utilisation."""
        return float(self.utilization.max(initial=0))

    @property
    def overflow(self) -> float:
        """The rate lost if each path is throttled by its most utilized arc."""
        if self.peak <= 1 + 1e-9:
            return 0.0
        lost = 1 - 1 / np.maximum(self.utilization, 1)
        return sum(
            float(flow @ np.maximum.reduceat(lost[paths.arcs], paths.start[:-1]))
            for paths, flow in self.flows
            if len(flow)
        )


def get_bucket_order(paths: PathSet) -> Ints:
    """Return the order in which a switch lists each user's paths, which decides Webster's ties."""
    order = np.arange(len(paths.owner))
    candidates = np.flatnonzero(np.bincount(paths.owner)[paths.owner] > 1)
    hops = np.diff(paths.start)[candidates]
    steps = np.full((len(candidates), hops.max(initial=0)), -1, dtype=np.int32)
    steps[np.arange(steps.shape[1]) < hops[:, None]] = paths.arcs[
        get_member_indices(paths.start, candidates)
    ]
    order[candidates] = candidates[np.lexsort((*steps.T[::-1], paths.owner[candidates]))]
    return order


class PostFailureLoadModel:
    """Users that send their `demand` by `weights`. With `even`, a repair shares as ECMP does."""

    def __init__(
        self, model: RoutingModel, weights: Ints, fallback: FallbackRouter, even: bool = False
    ) -> None:
        used = np.flatnonzero(weights)
        used = used[get_bucket_order(model.paths.select_paths(used))]
        self._model = model = replace(model, paths=model.paths.select_paths(used))
        self._weights, self._fallback, self._even = weights[used], fallback, even
        self._rate = model.demand[model.owner]
        self._flow = model.compute_shares(self._weights) * self._rate
        self._incidence_by_arc = model.incidence.tocsc()

    def simulate_repair(self, outage: SingleFailure) -> tuple[TrafficState, list[int]]:
        """Return the traffic once the controller has moved weight, and the users cut off."""
        model, broken = self._model, self._get_broken_paths(outage)
        users = np.unique(model.owner[broken])
        users = users[model.demand[users] > 0]
        paths = get_member_indices(model.path_offsets, users)
        present = (
            np.arange(model.path_counts[users].max(initial=1)) < model.path_counts[users, None]
        )
        weights = np.zeros(present.shape)
        weights[present] = self._weights[paths]
        alive = present.copy()
        alive[present] = ~broken[paths]
        tie_break_keys = self._fallback.tie_break_keys[users]
        slots = (
            weights * alive
            if self._even
            else redistribute_weights(weights, alive, model.p, tie_break_keys)
        )
        total = slots.sum(axis=1)
        flow = self._flow.copy()
        flow[paths] = (slots / np.maximum(total, 1)[:, None])[present] * self._rate[paths]

        splits = self._fallback.compute_splits(outage, users[total == 0].tolist())
        alternate_paths = PathSet.from_pairs(
            [(user, arcs) for user, split in splits.items() for arcs, _ in split]
        )
        fallback_rates = model.demand[alternate_paths.owner] * [
            s for split in splits.values() for _, s in split
        ]
        load = np.bincount(
            alternate_paths.arcs,
            np.repeat(fallback_rates, np.diff(alternate_paths.start)),
            len(model.capacity),
        )
        cut_off = sorted(user for user, split in splits.items() if not split)
        flows = (model.paths, flow), (alternate_paths, fallback_rates)
        utilization = model.compute_utilization(flow) + load / model.capacity
        return TrafficState(flows, utilization, float(model.demand[cut_off].sum())), cut_off

    def simulate_fast_reroute(
        self, outage: SingleFailure, cut_off: list[int], backups: bool
    ) -> TrafficState:
        """Return the traffic before the controller reacts.

        A bucket whose first hop is down fails over to its pair's other buckets. Otherwise the
        switch upstream of the failure uses its backup. Traffic with no working backup still loads
        the arcs up to the failure and is dropped there, as is that of the users in `cut_off`.
        """
        model, broken = self._model, self._get_broken_paths(outage)
        flow, dropped = self._apply_first_hop_failover(outage)
        load = np.zeros(len(model.capacity))
        failed_arcs = set(outage.arcs)
        disconnected = set(cut_off)
        bypasses: dict[tuple[int, int, int | None], tuple[Arcs, bool]] = {}
        rerouted: list[tuple[int, Arcs]] = []
        rates = []
        for path in np.flatnonzero(broken & (flow > 0)).tolist():
            arcs = model.paths.arcs[model.paths.start[path] : model.paths.start[path + 1]].tolist()
            user = int(model.owner[path])
            index = next(k for k, arc in enumerate(arcs) if arc in failed_arcs)
            bypass: Arcs = ()
            arrives = False
            if backups and user not in disconnected:
                lane = self._lanes[arcs[index - 1]] if index else None
                key = arcs[index], self._heads[arcs[-1]], lane
                if key not in bypasses:
                    backup_path = self._backups.find_path(*key)
                    working = tuple(takewhile(lambda arc: arc not in failed_arcs, backup_path))
                    bypasses[key] = working, 0 < len(working) == len(backup_path)
                bypass, arrives = bypasses[key]
            if arrives:
                rerouted.append((user, (*arcs[:index], *bypass)))
                rates.append(flow[path])
            else:
                np.add.at(load, np.array([*arcs[:index], *bypass], dtype=np.int64), flow[path])
                dropped += float(flow[path])
        flow[broken] = 0
        alternate_paths, diverted = PathSet.from_pairs(rerouted), np.array(rates)
        load += np.bincount(
            alternate_paths.arcs, np.repeat(diverted, np.diff(alternate_paths.start)), len(load)
        )
        utilization = model.compute_utilization(flow) + load / model.capacity
        return TrafficState(
            ((model.paths, flow), (alternate_paths, diverted)), utilization, dropped
        )

    def _apply_first_hop_failover(self, outage: SingleFailure) -> tuple[Floats, float]:
        """Return the paths' rates after bucket failover, and the dropped rate.

        A pair with only one first hop has a backup for it instead, and is unchanged.
        """
        model = self._model
        first_arc = model.paths.arcs[model.paths.start[:-1]]
        first_hop_down = np.isin(first_arc, outage.arcs)
        flow = self._flow.copy()
        dropped = 0.0
        for user in np.unique(model.owner[first_hop_down]).tolist():
            user_paths = slice(model.path_offsets[user], model.path_offsets[user + 1])
            alive = tuple((~first_hop_down[user_paths]).tolist())
            if any(alive):
                shares = compute_failover_shares(tuple(self._weights[user_paths].tolist()), alive)
                flow[user_paths] = model.demand[user] * np.array(shares)
            elif len(set(first_arc[user_paths].tolist())) > 1:
                flow[user_paths] = 0
                dropped += float(model.demand[user])
        return flow, dropped

    @cached_property
    def _heads(self) -> list[int]:
        return list(self._model.network.head.tolist())

    @cached_property
    def _lanes(self) -> list[int]:
        """The lane in which each arc's traffic arrives."""
        return [get_lane(self._fallback.ids[tail]) for tail in self._model.network.tail.tolist()]

    @cached_property
    def _backups(self) -> BackupRoutes:
        network = self._model.network
        arcs = zip(network.tail.tolist(), self._heads, network.capacity.tolist(), strict=True)
        return BackupRoutes(self._fallback.ids, list(arcs))

    def _get_broken_paths(self, outage: SingleFailure) -> Mask:
        broken = np.zeros(len(self._flow), dtype=bool)
        broken[
            self._incidence_by_arc.indices[
                get_member_indices(self._incidence_by_arc.indptr, np.array(outage.arcs))
            ]
        ] = True
        return broken
