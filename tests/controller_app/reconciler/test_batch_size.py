"""Batches are as large as a switch can take quickly, with the urgent changes first."""

import pytest

from controller_app.model.rules import GroupEntry
from controller_app.reconciler import batch_size
from tests.controller_app.simulator import SimulatedNetwork, build_leaf_spine, make_mac


@pytest.mark.parametrize(
    ("rate", "limit"),
    [(10, batch_size.MIN_BATCH_SIZE), (100, 25), (10**5, batch_size.MAX_BATCH_SIZE)],
)
def test_batch_size_converges_to_quarter_second(rate, limit):
    switch = batch_size.BatchSizeController()
    for _ in range(4):
        switch.record_batch(switch.limit, switch.limit / rate)
    assert switch.limit == limit
    switch.reset_when_idle()
    assert switch.limit == min(limit, batch_size.INITIAL_BATCH_SIZE)


def test_repair_precedes_queued_host_rules():
    net = SimulatedNetwork(build_leaf_spine(2, 2), [1, 2]).start_network()
    net.changes.clear()
    for number in range(100, 300):
        net.send_host_frame(make_mac(number), net.hosts[make_mac(1)])
    net.set_link(net.get_port(101, 2), False)
    net.run_until_converged()
    sent = [type(change.rule) for switch, change in net.changes if switch == 1]
    assert len(sent) > 600
    assert sent.index(GroupEntry) <= batch_size.INITIAL_BATCH_SIZE
