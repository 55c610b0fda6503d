"""A table-driven finite state machine."""

from collections.abc import Mapping
from enum import Enum


class StateMachine[State: Enum, Trigger: Enum]:
    """Follows a table of transitions: for each state, the state that each trigger leads to."""

    def __init__(
        self, table: Mapping[State, Mapping[Trigger, State]], initial_state: State
    ) -> None:
        self._table = table
        self._state = initial_state

    @property
    def state(self) -> State:
        """The present state."""
        return self._state

    def fire_trigger(self, trigger: Trigger) -> None:
        """Make a transition. A trigger that the present state does not list changes nothing."""
        self._state = self._table[self._state].get(trigger, self._state)
