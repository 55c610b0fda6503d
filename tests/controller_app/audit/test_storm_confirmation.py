"""A switch with a storm is not confirmed."""

from dataclasses import replace

from controller_app.model import messages as m
from tests.controller_app.simulator import SimulatedNetwork, build_leaf_spine


class StormNetwork(SimulatedNetwork):
    """While `has_storm`, port 1 of switch 101 receives frames that no flow entry counts."""

    has_storm = False
    received_frames = 0

    def _execute_command(self, switch, command):
        super()._execute_command(switch, command)
        if isinstance(command, m.AuditRequest) and switch.id == 101:
            self.received_frames += 5000 * self.has_storm
            switch.outbox[-1] = replace(switch.outbox[-1], received={1: self.received_frames})


def test_storm_unconfirms_switch_until_it_ends():
    net = StormNetwork(build_leaf_spine(2, 1), [1, 2]).start_network()
    net.has_storm = True
    net.run_until(lambda: net.controller.get_unconfirmed_switches() == [101], 12)
    net.has_storm = False
    net.run_until(lambda: not net.controller.get_unconfirmed_switches(), 6)
