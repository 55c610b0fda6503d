"""Polling of the controller's weights during a trial: change counts, stretch and peak
utilization."""

import time
from collections import defaultdict
from collections.abc import Mapping
from statistics import fmean
from typing import Any

from mininet_scenarios.harness.design import Demands
from mininet_scenarios.network.controller import Controller
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.topology import Pair
from mininet_scenarios.traffic.ideal_time import IdealTimeModel

_POLL_INTERVAL = 0.5  # seconds. The controller plans at most once a second.
_MAX_POLL_DUTY_CYCLE = 0.05  # Maximum fraction of the controller's time spent on polls.


class WeightLog:
    """Samples of the installed plan, with the stretch and peak utilization of each."""

    def __init__(self, controller: Controller, fabric: Fabric, demands: Demands) -> None:
        self._controller = controller
        self._capacities = fabric.get_capacities()
        self._rates = {pair: rate or 0 for pair, rate in demands.items()}
        ideal = IdealTimeModel(fabric.topology)
        self._min_total_load = sum(
            rate * ideal.get_hop_count(*pair) for pair, rate in self._rates.items()
        )
        self._weights: dict[Pair, object] = {}
        self._stretches: list[float] = []
        self._peaks: list[float] = []
        self.changes = 0
        self.pairs_changed = 0

    @property
    def stretch(self) -> float:
        """The mean hop count of the mean demands, divided by the minimum possible."""
        return fmean(self._stretches)

    @property
    def peak(self) -> float:
        """The maximum link utilization under the mean demands."""
        return fmean(self._peaks)

    def poll_plan(self) -> float:
        """Sample the plan, and return the delay in seconds until the next poll."""
        start_time = time.monotonic()
        plan = self._controller.get("/api/v1/plan")
        routes = {(route["src"], route["dst"]): route for route in plan["routes"]}
        weights: dict[Pair, object] = {
            pair: _extract_weights(route) for pair, route in routes.items()
        }
        changed = sum(weights.get(pair) != previous for pair, previous in self._weights.items())
        self.changes += bool(changed)
        self.pairs_changed += changed
        self._weights = weights
        loads: dict[str, float] = defaultdict(float)
        for pair in self._rates.keys() & routes.keys():
            for path in routes[pair]["paths"]:
                for link in path["links"]:
                    loads[link] += self._rates[pair] * path["realised"]
        self._stretches.append(sum(loads.values()) / self._min_total_load)
        self._peaks.append(
            max(loads[link] / capacity for link, capacity in self._capacities.items())
        )
        return max(_POLL_INTERVAL, (time.monotonic() - start_time) / _MAX_POLL_DUTY_CYCLE)


def _extract_weights(route: Mapping[str, Any]) -> object:
    return [(path["links"], path["weight"]) for path in route["paths"]]
