"""Labeled bypass paths around failed links, as chosen by splitcore's `BackupRoutes`."""

from functools import cached_property

from controller_app.compiler.labels import LabelAllocator
from controller_app.model.rules import LabelBranch
from controller_app.model.topology import Arc, NetworkTopology
from splitcore.dataplane.backups import BackupRoutes


class BypassCache:
    """The labeled backups in one topology. None transits a drained switch or
    `suspended_switches`."""

    def __init__(
        self, topology: NetworkTopology, suspended_switches: frozenset[int], labels: LabelAllocator
    ) -> None:
        self.topology = topology
        self.suspended_switches = suspended_switches
        self._labels = labels
        self._arcs = sorted(topology.capacity)
        self._arc_index = {arc: index for index, arc in enumerate(self._arcs)}
        self._node_index = {switch: index for index, switch in enumerate(sorted(topology.roles))}
        self._cache: dict[tuple[Arc, frozenset[int], int | None], LabelBranch | None] = {}
        self._requested_keys: set[tuple[Arc, frozenset[int], int | None]] = set()

    @cached_property
    def _routes(self) -> BackupRoutes:
        node_index = self._node_index
        topology = self.topology
        arcs = [(node_index[a.src], node_index[a.dst], topology.capacity[a]) for a in self._arcs]
        # A drained or unresponsive switch has only avoided links. Its own traffic still needs
        # backups.
        avoided_switches = node_index.keys() - {arc.src for arc in topology.get_preferred_arcs()}
        unusable = {
            self._arc_index[arc]
            for arc in topology.avoided & topology.capacity.keys()
            if arc in topology.faulty or avoided_switches.isdisjoint((arc.src, arc.dst))
        }
        excluded_nodes = [
            node_index[switch]
            for switch in (avoided_switches | self.suspended_switches) & node_index.keys()
        ]
        return BackupRoutes(list(node_index), arcs, unusable, excluded_nodes)

    def get_bypass(
        self, branch: LabelBranch, lane: int | None, reserved_labels: int
    ) -> LabelBranch | None:
        """Return the backup of `branch`, if any. Raises LabelsExhaustedError rather than use
        `reserved_labels`.
        """
        arc = branch.arc
        egress_switches = branch.hop.egress_switches
        key = arc, egress_switches, lane
        self._requested_keys.add(key)
        if key not in self._cache:
            targets = [self._node_index[end] for end in egress_switches]
            tree = [
                self._arcs[index]
                for index in self._routes.find_tree(self._arc_index[arc], targets, lane)
            ]
            self._cache[key] = (
                self._labels.label_backup(tree, egress_switches, reserved_labels) if tree else None
            )
        return self._cache[key]

    def get_used_branches(self) -> tuple[LabelBranch, ...]:
        """Return the cached backups, whose labels must stay allocated."""
        return tuple(filter(None, self._cache.values()))

    def evict_unrequested(self) -> None:
        """Evict the backups that have not been requested since the last call."""
        self._cache = {
            key: bypass for key, bypass in self._cache.items() if key in self._requested_keys
        }
        self._requested_keys = set()
