"""The built-in scenarios, one to a module."""

from mininet_scenarios.scenarios import (
    asymmetric,
    bursts,
    demand_shift,
    fat_tree,
    flow_completion,
    granularity,
    large_flows,
    link_failure,
    long_way,
    paper_table,
    routed,
    unattended_cut,
    wan,
)

SCENARIOS = {
    module.SCENARIO.name: module.SCENARIO
    for module in (
        asymmetric,
        flow_completion,
        paper_table,
        granularity,
        demand_shift,
        link_failure,
        fat_tree,
        wan,
        large_flows,
        long_way,
        bursts,
        unattended_cut,
        routed,
    )
}
