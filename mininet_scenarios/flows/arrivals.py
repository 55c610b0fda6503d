"""Poisson flow arrivals, at a rate that offers each pair its demand."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mininet_scenarios.flows.sizes import SizeDistribution


@dataclass(frozen=True)
class FlowArrival[Node]:
    """A transfer of `size` bytes, which begins `start` seconds into its trial.

    It also waits for the end of the flows `after`, which are indices of earlier flows in its list.
    In a trial, `src` and `dst` are host numbers.
    """

    start: float
    src: Node
    dst: Node
    size: int
    after: tuple[int, ...] = ()


def sample_flows[Node](
    rates: Mapping[tuple[Node, Node], float],
    distribution: SizeDistribution,
    scale: float,
    duration: float,
    seed: int,
) -> list[FlowArrival[Node]]:
    """Return the flows that start within `duration` seconds, in order.

    Each pair's flows are a Poisson process that offers its rate, in Mb/s of payload, on average.
    Sizes are drawn independently from `distribution`, and multiplied by `scale`. The same
    arguments give the same flows, and a longer duration adds flows to those of a shorter one.
    """
    pairs = [pair for pair, rate in rates.items() if rate > 0]
    if not pairs:
        return []
    weights = np.array([rates[pair] for pair in pairs], dtype=float)
    arrival_rate = weights.sum() * 1e6 / 8 / (distribution.mean * scale)
    # Each quantity has its own random stream, so that the flow count does not shift the others.
    time_rng, pair_rng, size_rng = map(np.random.default_rng, _spawn_seeds(seed, 3))
    starts = _sample_poisson_times(time_rng, arrival_rate, duration)
    pair_indices = pair_rng.choice(len(pairs), len(starts), p=weights / weights.sum())
    sizes = np.rint(distribution.get_quantiles(size_rng.random(len(starts))) * scale)
    return [
        FlowArrival(start, pairs[pair][0], pairs[pair][1], max(1, int(size)))
        for start, pair, size in zip(starts, pair_indices.tolist(), sizes.tolist(), strict=True)
    ]


def _spawn_seeds(seed: int, count: int) -> list[np.random.SeedSequence]:
    return np.random.SeedSequence(seed % 2**64).spawn(count)  # numpy takes no negative seed


def _sample_poisson_times(
    rng: np.random.Generator, arrival_rate: float, duration: float
) -> list[float]:
    times = []
    now = rng.exponential(1 / arrival_rate)
    while now < duration:
        times.append(now)
        now += rng.exponential(1 / arrival_rate)
    return times
