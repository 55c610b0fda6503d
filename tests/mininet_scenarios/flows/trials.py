"""A factory of `FlowTrial` objects with given completion times."""

import numpy as np

from mininet_scenarios.flows.outcomes import FlowOutcomes, FlowTrial


def make_trial(times, sizes=None, *, method="best", seed=0, load=0.5, unfinished=()):
    """Return a trial with `shrink` 10, in which each flow's ideal time is 0.1 s."""
    count = len(times)
    sizes = np.array(sizes or [1000] * count)
    outcomes = FlowOutcomes(
        src=np.array(["=a"] * count),
        dst=np.array(["b"] * count),
        port=np.arange(count),
        start=np.zeros(count),
        size=sizes,
        received=sizes - np.isin(np.arange(count), unfinished),
        time=np.array(times, dtype=float),
        ideal=np.full(count, 0.1),
        retransmissions=np.zeros(count, dtype=int),
        shrink=10,
    )
    return FlowTrial("", f"load {load}", load, method, seed, 1, 2, 3, 1.1, 0.8, 0.3, 1, outcomes)
