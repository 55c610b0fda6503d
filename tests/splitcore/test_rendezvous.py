"""Backups must spread evenly, and mostly stay when a switch that they do not use is removed."""

from collections import Counter

from splitcore.dataplane.backups import LANES, BackupRoutes

LEAVES, SPINES = range(32), range(32, 48)


def find_backup_spines(drained=()):
    """Return the spine that each target and lane uses when the first spine's link to it fails."""
    arcs = [(a, b, 10.0) for leaf in LEAVES for s in SPINES for a, b in ((leaf, s), (s, leaf))]
    routes = BackupRoutes([*range(1, 33), *range(1001, 1017)], arcs, no_transit=drained)
    return {
        (target, lane): arcs[routes.find_path(arcs.index((32, target, 10.0)), target, lane)[-1]][0]
        for target in LEAVES
        for lane in range(LANES)
    }


def test_lanes_take_different_spines_and_all_spines_are_used():
    spines = find_backup_spines()
    assert all(len({spines[leaf, lane] for lane in range(LANES)}) == LANES for leaf in LEAVES)
    use_counts = Counter(spines.values())
    assert len(use_counts) == len(SPINES) - 1
    assert max(use_counts.values()) <= 2 * len(spines) / len(use_counts)


def test_draining_a_spine_changes_only_targets_that_used_it():
    before = find_backup_spines()
    for drained in SPINES[1:]:
        after = find_backup_spines([drained])
        changed_targets = {target for (target, _), _ in after.items() - before.items()}
        assert changed_targets == {key[0] for key, spine in before.items() if spine == drained}
