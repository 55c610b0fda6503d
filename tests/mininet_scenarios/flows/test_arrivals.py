from collections import Counter

import numpy as np
import pytest
from scipy import stats

from mininet_scenarios.flows.arrivals import sample_flows
from mininet_scenarios.flows.sizes import DATA_MINING, PACKET_BYTES, WEB_SEARCH

RATES = {(1, 2): 3.0, (2, 1): 1.0, (1, 3): 0.0}


@pytest.mark.parametrize(("distribution", "packets"), [(WEB_SEARCH, 1140), (DATA_MINING, 5117)])
def test_distribution_mean_matches_quantiles(distribution, packets):
    levels = (np.arange(10**6) + 0.5) / 10**6
    assert distribution.mean == pytest.approx(distribution.get_quantiles(levels).mean(), rel=1e-6)
    assert distribution.mean / PACKET_BYTES == pytest.approx(packets, rel=0.002)


def test_flows_are_poisson_with_expected_rates_and_sizes():
    flows = sample_flows(RATES, WEB_SEARCH, 0.04, 8000, seed=1)
    sent = Counter()
    for flow in flows:
        sent[flow.src, flow.dst] += flow.size * 8e-6 / 8000
    assert sent == pytest.approx({(1, 2): 3.0, (2, 1): 1.0}, rel=0.06)
    gaps = np.diff([flow.start for flow in flows])
    assert stats.kstest(gaps / gaps.mean(), "expon").pvalue > 0.01
    sizes = np.array([flow.size for flow in flows])
    for size, share in zip(WEB_SEARCH.sizes, WEB_SEARCH.shares, strict=True):
        assert np.mean(sizes <= size * 0.04 + 1) == pytest.approx(share, abs=0.01)


def test_same_seed_gives_same_prefix_for_any_duration():
    short, long = (sample_flows(RATES, DATA_MINING, 0.01, seconds, -3) for seconds in (20, 40))
    assert 0 < len(short) < len(long)
    assert long[: len(short)] == short
    assert sample_flows(RATES, DATA_MINING, 0.01, 20, 4) != short
