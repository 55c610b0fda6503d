"""The configuration that the controller starts an experiment with."""

from typing import Any

from mininet_scenarios.harness.design import Demands, ExperimentSetup
from mininet_scenarios.harness.options import RunOptions
from mininet_scenarios.network.topology import TopologySpec, build_directed_links

MIN_RATE = 0.01  # Meter rate, in Mb/s, of a pair whose planned rate is zero.


def get_initial_demands(setup: ExperimentSetup) -> Demands:
    """Return the demands for the configuration file, which is faster than one request each."""
    return {} if setup.config.get("measure") else setup.workloads[0].demands


def serialize_demands(demands: Demands) -> list[dict[str, float]]:
    """Return `demands` in the configuration file's format."""
    return [
        {"src": src, "dst": dst, **({} if rate is None else {"rate": rate})}
        for (src, dst), rate in demands.items()
    ]


def serialize_link_costs(topology: TopologySpec) -> list[dict[str, float]]:
    """Return an entry for each direction of each link, unless all cost the same."""
    arcs = build_directed_links(topology.links)
    if len({arc.cost for arc in arcs}) < 2:
        return []
    return [{"src": a.src, "port": a.port, "dst": a.dst, "cost": a.cost} for a in arcs]


def build_controller_config(setup: ExperimentSetup, options: RunOptions) -> dict[str, Any]:
    """Return the controller's configuration. The paper's utilities assume enforced rates."""
    objective = setup.get_objective(options)
    p_values = {p for _, p in setup.list_methods_and_p(options)}
    p_values |= {route["p"] for plan in setup.plans for route in plan.document["routes"]}
    return {
        "objective": objective,
        "method": "ecmp",  # the fastest method, for link discovery
        "demands": serialize_demands(get_initial_demands(setup)),
        "links": serialize_link_costs(setup.topology),
        "measure": False,
        "enforce_rates": objective != "balance",
        "min_rate": MIN_RATE,
        "weights": "auto"
        if setup.flows or all(16 % total == 0 for total in p_values)
        else "precise",
        **{k: v for k in ("paths", "max_stretch", "protect") if (v := getattr(options, k))},
        **setup.config,
    }
