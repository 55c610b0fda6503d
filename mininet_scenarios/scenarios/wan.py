"""Abilene and its demand matrix, from SNDlib (Orlowski, Pióro, Tomaszewski and Wessäly) by way of
TopoHub (Jurkiewicz). TopoHub gives no capacities, so all links get the same one.
"""

import topohub

from mininet_scenarios.experiment import ScenarioSpec
from mininet_scenarios.harness.design import (
    ExperimentSetup,
    WorkloadSpec,
    check_low_loss,
    get_uniform_capacity,
    scale_demands,
)
from mininet_scenarios.harness.options import RunOptions
from mininet_scenarios.network.topology import LinkSpec, TopologySpec


def build_setups(options: RunOptions) -> list[ExperimentSetup]:
    """Build Abilene with equal links, and scale its demands to the chosen load."""
    abilene = topohub.get("sndlib/abilene")
    names = {node["id"] + 1: node["name"] for node in abilene["nodes"]}
    capacity = get_uniform_capacity(options)
    links = [
        LinkSpec(edge["source"] + 1, edge["target"] + 1, capacity) for edge in abilene["edges"]
    ]
    matrix = {
        (int(src) + 1, int(dst) + 1): rate
        for src, row in abilene["graph"]["demands"].items()
        for dst, rate in row.items()
    }
    demands = scale_demands(matrix, links, options.load or 0, detours=True)
    return [
        ExperimentSetup(
            TopologySpec(links, sorted(names), names), [WorkloadSpec("Abilene", demands)]
        )
    ]


SCENARIO = ScenarioSpec(
    "wan",
    "Abilene with its SNDlib demands, scaled to what the emulator carries",
    RunOptions(capacity=(8,), load=0.9, duration=3),
    build_setups,
    check_low_loss,
    fixed_options=frozenset({"size"}),
)
