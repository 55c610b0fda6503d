"""Ids of groups, meters and switches' aliases, which stay as they are across a restart."""

from collections.abc import Hashable, Iterable

from controller_app.model.rules import allocate_id


class IdAllocator:
    """Allocates ids from `id_range`. An owner keeps the id that it has in `existing`."""

    def __init__(
        self,
        id_range: range,
        existing: Iterable[tuple[Hashable, int | None]],
        foreign: Iterable[int] = (),
    ) -> None:
        self._id_range = id_range
        self._id_by_owner: dict[Hashable, int] = {}
        self._used_ids = set(foreign)
        for owner, number in existing:
            if number is not None and number in id_range and number not in self._used_ids:
                self._used_ids.add(number)
                self._id_by_owner.setdefault(owner, number)

    def allocate_for(self, owner: Hashable, seed: int) -> int | None:
        """Return `owner`'s id, allocating one near `seed` if necessary. None if the range is
        exhausted.
        """
        number = self._id_by_owner.get(owner)
        if (
            number is None
            and (number := allocate_id(self._id_range, seed, self._used_ids)) is not None
        ):
            self._id_by_owner[owner] = number
        return number

    def reserve_ids(self, ids: Iterable[int]) -> None:
        """Exclude `ids` from later allocations."""
        self._used_ids.update(ids)

    def preempt_for(self, owner: Hashable, seed: int) -> int:
        """Return `owner`'s id. If the range is exhausted, take the last id from its owner."""
        number = self.allocate_for(owner, seed)
        if number is None:
            number = self._id_range[-1]
            self._id_by_owner = {o: n for o, n in self._id_by_owner.items() if n != number}
            self._id_by_owner[owner] = number
        return number
