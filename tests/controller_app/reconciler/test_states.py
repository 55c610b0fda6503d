"""State transitions match the diagrams in the docs."""

import re
from pathlib import Path

from controller_app.model import messages as m
from controller_app.reconciler.states import (
    PHASE_TRANSITIONS,
    SYNC_TRANSITIONS,
    ControllerPhase,
    SwitchSyncEvent,
    SwitchSyncState,
)
from controller_app.requests import INITIAL_TIMEOUT
from tests.controller_app.simulator import SimulatedNetwork, build_leaf_spine

PAGE = (Path(__file__).parents[3] / "docs" / "architecture.md").read_text("utf-8")


def parse_diagram_transitions(diagram, states):
    transitions = set()
    for source, target, label in re.findall(r"(\w+) --> (\w+): (.*)", diagram):
        sources = states if source == "any_state" else [states[source.upper()]]
        transitions |= {(state, label, states[target.upper()]) for state in sources}
    return transitions


def list_table_transitions(table):
    return {(a, trigger.value, b) for a, row in table.items() for trigger, b in row.items()}


def test_diagrams_match_transition_tables():
    sync_diagram, phase_diagram = re.findall(r"```mermaid\n(.*?)```", PAGE, re.S)
    # A full state reply always leads to the same state, and is drawn only where one is pending.
    implicit_transitions = {
        (state, SwitchSyncEvent.FULL_STATE_READ.value, SwitchSyncState.AS_FOUND)
        for state in SwitchSyncState
    }
    assert parse_diagram_transitions(
        sync_diagram, SwitchSyncState
    ) | implicit_transitions == list_table_transitions(SYNC_TRANSITIONS)
    assert parse_diagram_transitions(phase_diagram, ControllerPhase) == list_table_transitions(
        PHASE_TRANSITIONS
    )


def record_states_until(net, get_state, final_state, timeout):
    seen = [get_state()]

    def has_reached_final_state():
        if get_state() is not seen[-1]:
            seen.append(get_state())
        return len(seen) > 1 and seen[-1] is final_state

    net.run_until(has_reached_final_state, timeout)
    return seen


def test_batch_timeout_triggers_reconnect_and_resync():
    net = SimulatedNetwork(build_leaf_spine(2, 2), [1, 2]).start_network()
    execute_command = net._execute_command

    def stall_on_batch(switch, command):
        if switch.id == 1 and isinstance(command, m.BatchRequest):
            switch.connected = False  # without notifying the controller
        else:
            execute_command(switch, command)

    def get_sync_state():
        return net.controller.reconciler.get_sync_state(1)

    net._execute_command = stall_on_batch
    net.update_settings(drained_switches=frozenset({101}))
    seen = record_states_until(net, get_sync_state, SwitchSyncState.LOST, INITIAL_TIMEOUT + 1)
    assert seen == [SwitchSyncState.IN_STEP, SwitchSyncState.CHANGING, SwitchSyncState.LOST]
    assert not any(isinstance(command, m.BatchRequest) for command in net.switches[1].inbox)
    assert not net.find_broken_pairs()
    net._execute_command = execute_command
    net.connect_switches(1)
    seen = record_states_until(net, get_sync_state, SwitchSyncState.IN_STEP, 5)
    assert seen == [
        SwitchSyncState.LOST,
        SwitchSyncState.CONNECTING,
        SwitchSyncState.CHANGING,
        SwitchSyncState.IN_STEP,
    ]
    net.run_until_converged()
    assert net.get_weights(1, 2) == {102: 16}


def test_restart_with_installed_rules_enters_takeover():
    net = SimulatedNetwork(build_leaf_spine(2, 2), [1, 2]).start_network()
    net.restart_controller()
    net.connect_switches()
    seen = record_states_until(
        net, lambda: net.controller.takeover.phase, ControllerPhase.LEADING, 12
    )
    assert seen == [ControllerPhase.LEADING, ControllerPhase.TAKING_OVER, ControllerPhase.LEADING]
