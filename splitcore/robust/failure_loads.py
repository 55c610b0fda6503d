"""One user's share of the load, for any weights, before and after each failure."""

from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from splitcore.dataplane.apportionment import redistribute_weights
from splitcore.model.arrays import Floats, Ints, Mask, get_member_indices
from splitcore.model.instance import RoutingModel
from splitcore.model.network import ArcNetwork
from splitcore.paths.blocks import label_blocks
from splitcore.robust.repair import FallbackRouter, SingleFailure


class FailureScenarios:
    """The failures to plan for, and the fallback of the users of one problem.

    Without `exact_fallbacks`, a search estimates a fallback from the user's candidate paths, which
    takes no shortest path search.
    """

    def __init__(
        self,
        outages: list[SingleFailure],
        network: ArcNetwork,
        fallback: FallbackRouter,
        exact_fallbacks: bool = True,
    ) -> None:
        self.outages = outages
        self.fallback = fallback
        self.exact_fallbacks = exact_fallbacks
        self._network = network
        self._fallback_cache: dict[tuple[int, int], list[tuple[int, float]]] = {}
        cells = [(arc, index) for index, outage in enumerate(outages) for arc in outage.arcs]
        # A row for each arc, with a 1 for each outage that takes it down.
        self.down = sparse.csr_array(
            (np.ones(len(cells)), tuple(np.array(cells, dtype=np.int32).T)),
            (len(network.tail), len(outages)),
        )

    @cached_property
    def bridges(self) -> Mask:
        """Whether each arc alone joins two parts of the network, so that no plan changes its load.

        A search leaves bridges out of its peaks, or a full one would hide all that can be improved.
        """
        arcs_between = self._network.arcs_between
        blocks = label_blocks(self._network)
        block_sizes = np.bincount(blocks)
        bridges = np.zeros(len(blocks), dtype=bool)
        for (tail, head), (arc, *parallel_arcs) in arcs_between.items():
            reverse_count = len(arcs_between.get((head, tail), ()))
            bridges[arc] = not parallel_arcs and block_sizes[blocks[arc]] == 1 + reverse_count
        return bridges

    def get_fallback(self, user: int, outage_index: int) -> list[tuple[int, float]]:
        """Return an (arc, share) pair for each hop of the user's fallback paths in an outage."""
        key = user, outage_index
        if key not in self._fallback_cache:
            split = self.fallback.compute_splits(self.outages[outage_index], [user])[user]
            self._fallback_cache[key] = [(arc, share) for path, share in split for arc in path]
        return self._fallback_cache[key]


class UserFailureLoads:
    """The arcs that a user can load, and the outages that affect it."""

    def __init__(self, model: RoutingModel, user: int, failure_scenarios: FailureScenarios) -> None:
        self._p, down, rate = model.p, failure_scenarios.down, model.demand[user]
        self._tie_break_key = int(failure_scenarios.fallback.tie_break_keys[user])
        bounds = model.paths.start[model.path_offsets[user] : model.path_offsets[user + 1] + 1]
        arcs = model.paths.arcs[bounds[0] : bounds[-1]]
        path = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
        path_arcs = [model.paths.arcs[a:b].tolist() for a, b in pairwise(bounds.tolist())]
        self._order = np.array(sorted(range(len(path_arcs)), key=path_arcs.__getitem__))
        self.outages, index = np.unique(
            down.indices[get_member_indices(down.indptr, arcs)], return_inverse=True
        )
        self._alive = alive = np.ones((len(self.outages), len(bounds) - 1), dtype=bool)
        alive[index, np.repeat(path, down.indptr[arcs + 1] - down.indptr[arcs])] = False

        fallback_entries = [
            (row, arc, share)
            for row, outage_index in enumerate(self.outages.tolist())
            for arc, share in failure_scenarios.get_fallback(user, outage_index)
        ]
        rows, fallback_arcs, shares = np.array(fallback_entries).reshape(-1, 3).T
        self.arcs, column = np.unique(
            np.append(arcs, fallback_arcs.astype(int)), return_inverse=True
        )
        full_rate_utilization = rate / model.capacity[self.arcs]
        self.fallback = np.zeros((len(alive), len(self.arcs)))
        np.add.at(self.fallback, (rows.astype(int), column[len(arcs) :]), shares)
        self.fallback *= full_rate_utilization
        # The utilisation of each arc by one slot on each path.
        self.slot_utilization = np.zeros((len(bounds) - 1, len(self.arcs)))
        self.slot_utilization[path, column[: len(arcs)]] = (
            full_rate_utilization[column[: len(arcs)]] / model.p
        )

    def compute_loads_by_outage(self, weights: Ints) -> Floats:
        """For each row of `weights` and each of `outages`, the load on each of `arcs`."""
        order = self._order  # of the buckets, which decides ties
        slots = redistribute_weights(
            weights[:, None, order], self._alive[:, order], self._p, self._tie_break_key
        )
        all_paths_down = weights @ self._alive.T == 0
        return np.where(
            all_paths_down[:, :, None], self.fallback, slots @ self.slot_utilization[order]
        )
