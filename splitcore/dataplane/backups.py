"""Fast-reroute backup paths, shared by the solver and the controller.

Both must choose identically, or `splitcore.failures` would report backups that are not installed.

A backup runs from the switch upstream of the failed link to the traffic's destination. It has the
fewest hops among the paths that avoid the next switch or, if there is none, among all paths.
Traffic is assigned to a *lane* by its upstream neighbor, and each lane takes a different
equal-length path. Hashing would not spread it, because the flows on one path hashed to the same
bucket at the ingress (hash polarization).

Node sets are bit masks, so a search of a large fabric takes microseconds.
"""

from collections.abc import Collection, Container, Iterable, Iterator, Sequence

from splitcore.dataplane import rendezvous

# Each lane needs one flow entry and one group per label. 3 divides neither of the usual strides
# between datapath ids, which are powers of two and of ten.
LANES = 3
_MIN_CAPACITY_RATIO = 1 / 3  # relative to the largest candidate link; smaller links are skipped


def get_lane(neighbor: int) -> int:
    """Return the lane of the traffic that comes from the switch with this datapath id."""
    return neighbor % LANES


class BackupRoutes:
    """Finds backups over `arcs`, given as (tail, head, capacity), excluding the `unusable` ones.

    Nodes and arcs are identified by index. `ids` holds each node's datapath id, which breaks ties.
    A backup may start or end at a node in `no_transit`, but not pass through it.
    """

    def __init__(
        self,
        ids: Sequence[int],
        arcs: Sequence[tuple[int, int, float]],
        unusable: Container[int] = (),
        no_transit: Iterable[int] = (),
    ) -> None:
        self._ids = ids
        self._arcs = arcs
        self._no_transit = sum(1 << node for node in set(no_transit))
        self._out_arcs: list[dict[int, list[int]]] = [{} for _ in ids]  # by tail, then by head
        self._successors = [0] * len(ids)  # bit mask for each node
        self._predecessors = [0] * len(ids)  # bit mask for each node
        self._lane_nodes = [0] * LANES
        self._candidates: dict[tuple[int, int, int | None], tuple[list[int], list[int]]] = {}
        for node, datapath_id in enumerate(ids):
            self._lane_nodes[get_lane(datapath_id)] |= 1 << node
        for arc, (tail, head, _) in enumerate(arcs):
            if arc not in unusable:
                self._out_arcs[tail].setdefault(head, []).append(arc)
                self._successors[tail] |= 1 << head
                self._predecessors[head] |= 1 << tail

    def find_path(self, failed_arc: int, target: int, lane: int | None) -> list[int]:
        """Return the arcs from the tail of `failed_arc` to `target`, or [] if there is no path.

        `lane` is None for traffic that enters the network at that switch.
        """
        start, next_hop, _ = self._arcs[failed_arc]
        exits = self._get_exits(start, failed_arc)
        layers = []
        if next_hop != target:
            layers = self._find_bfs_layers(target, exits, excluded=1 << start | 1 << next_hop)
        layers = layers or self._find_bfs_layers(target, exits, excluded=1 << start)
        if not layers:
            return []
        layers[-1] &= exits
        if lane is not None:
            # Prefer a neighbor in the next lane, so that lanes differ and few packets are sent
            # back.
            choices = (layers[-1] & self._lane_nodes[(lane + 1 + k) % LANES] for k in range(LANES))
            layers[-1] = next(filter(None, choices))
        # The choice is independent of the start node, so backups to one target share labels.
        arcs = []
        node = start
        for layer in reversed(layers):
            arcs.append(self._choose_arc(node, layer, failed_arc, target, lane or 0))
            node = self._arcs[arcs[-1]][1]
        return arcs

    def find_tree(self, failed_arc: int, targets: Collection[int], lane: int | None) -> list[int]:
        """Return the arcs of a tree to `targets`, each after its parent arc.

        A bucket outputs to one port, so the tree leaves the tail of `failed_arc` by one arc.
        If some targets are reachable only through that switch, the tree returns to it.
        """
        start, next_hop, _ = self._arcs[failed_arc]
        path: list[int] = []
        for target in sorted(
            targets, key=lambda node: (node == next_hop, self._is_no_transit(node), self._ids[node])
        ):
            candidate = self.find_path(failed_arc, target, lane)
            path = path or candidate
            if candidate and all(self._arcs[arc][1] != next_hop for arc in candidate):
                path = candidate
                break
        if len(targets) == 1 or not path:
            return path
        root = self._arcs[path[0]][1]
        needed = sum(1 << target for target in set(targets))
        expansions = []  # each node, with the mask of its children
        seen = 1 << root
        queue = [root]
        # Expand these last: `start` is a detour, and `next_hop` may itself have failed.
        deferral = {start: 1, next_hop: 2}
        while queue:
            node = min(queue[:3], key=lambda queued: deferral.get(queued, 0))
            queue.remove(node)
            if self._is_no_transit(node) and node != start:
                continue
            heads = self._get_exits(node, failed_arc) & ~seen
            expansions.append((node, heads))
            seen |= heads
            if not needed & ~seen:
                break
            queue += _iter_set_bits(heads)
        for node, heads in reversed(expansions):
            if heads & needed:
                needed |= 1 << node
        return [path[0]] + [
            self._choose_arc(node, 1 << head, failed_arc, start)
            for node, heads in expansions
            for head in _iter_set_bits(heads & needed)
        ]

    def _get_exits(self, node: int, failed_arc: int) -> int:
        """Return the successors of `node` without `failed_arc`, as a bit mask."""
        next_hop = self._arcs[failed_arc][1]
        if self._out_arcs[node].get(next_hop) == [failed_arc]:
            return self._successors[node] & ~(1 << next_hop)
        return self._successors[node]

    def _is_no_transit(self, node: int) -> bool:
        return bool(self._no_transit >> node & 1)

    def _find_bfs_layers(self, target: int, exits: int, excluded: int) -> list[int]:
        """Return the nodes at each distance from `target`, up to the nearest of `exits`."""
        layers = [1 << target]
        seen = excluded | self._no_transit | 1 << target
        while not layers[-1] & exits:
            layer = 0
            for node in _iter_set_bits(layers[-1]):
                layer |= self._predecessors[node]
            layer &= ~seen
            if not layer:
                return []
            layers.append(layer)
            seen |= layer
        return layers

    def _choose_arc(
        self, tail: int, heads: int, failed_arc: int, flow_node: int, rank: int = 0
    ) -> int:
        """Return an arc from `tail` to any of `heads`. `flow_node` and `rank` break ties."""
        failed_tail, failed_head, _ = self._arcs[failed_arc]
        key = tail, heads, failed_arc if failed_tail == tail and heads >> failed_head & 1 else None
        if key not in self._candidates:
            self._candidates[key] = self._find_candidates(*key)
        arcs, hashes = self._candidates[key]
        return arcs[rendezvous.choose_index(hashes, self._ids[flow_node], rank)]

    def _find_candidates(
        self, tail: int, heads: int, failed_arc: int | None
    ) -> tuple[list[int], list[int]]:
        """Return the arcs from `tail` to `heads`, except low-capacity ones, and their hashes."""
        nodes = sorted(_iter_set_bits(heads & self._successors[tail]), key=self._ids.__getitem__)
        hashes = {
            arc: rendezvous.compute_hash(self._ids[head], parallel_index)
            for head in nodes
            for parallel_index, arc in enumerate(self._out_arcs[tail][head])
            if arc != failed_arc
        }
        min_capacity = _MIN_CAPACITY_RATIO * max(self._arcs[arc][2] for arc in hashes)
        arcs = [arc for arc in hashes if self._arcs[arc][2] >= min_capacity]
        return arcs, [hashes[arc] for arc in arcs]


def _iter_set_bits(nodes: int) -> Iterator[int]:
    while nodes:
        lowest = nodes & -nodes
        yield lowest.bit_length() - 1
        nodes ^= lowest
