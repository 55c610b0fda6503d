"""The compiler uses exactly the features that the pipeline declares."""

from dataclasses import replace
from ipaddress import ip_interface, ip_network

from controller_app.model import pipeline
from controller_app.model.gateways import Gateway, StaticRoute
from controller_app.model.pipeline import PipelineTable
from controller_app.model.rules import FlowEntry
from controller_app.model.topology import HostAddress, SwitchPort
from tests.controller_app.routing.test_router import RoutedNetwork
from tests.controller_app.simulator import SimulatedNetwork, build_leaf_spine, make_mac

KINDS = {kind for kind in vars(pipeline).values() if isinstance(kind, pipeline.FlowKind)}
KINDS |= set(pipeline.UNTAGGED_KINDS.values())


def compile_all_flow_kinds(ovs_version):
    trunk, other, blocked = SwitchPort(1, 3), SwitchPort(1, 4), SwitchPort(1, 5)
    settings = {
        "host_ports": frozenset({trunk, other}),
        "vlans": {trunk: frozenset({0, 10}), other: frozenset({0, 10})},
        "native_vlans": {SwitchPort(1, 6): 10},
        "hosts": tuple((HostAddress(make_mac(9), 10), port) for port in (trunk, other)),
        "demands": {(1, 2): 5.0},
        "enforce_rates": True,
        "max_buckets": 2,
    }
    net = SimulatedNetwork(build_leaf_spine(3, 2), [1, 1, 1, 2, 3, 1], **settings)
    for switch in net.switches.values():
        switch.features = replace(switch.features, ovs=ovs_version)
    net.start_network()
    net.hubs.append([blocked, net.hosts[make_mac(4)]])
    net.run_for(15)
    # has hairpin backups
    ring = SimulatedNetwork([(1, 2), (2, 3), (3, 4), (4, 1)], [1, 3])
    for switch in ring.switches.values():
        switch.features = net.switches[1].features
    if ovs_version:
        ring.controller.rebalancer.skew.encapsulation.stage.targets[1] = frozenset({3})
        ring.controller.rebalancer.skew.encapsulation.update_switch = lambda *_: False
    ring.start_network()
    switches = [*net.switches.values(), *ring.switches.values()]
    return [flow for switch in switches for flow in switch.get_rules_of_type(FlowEntry)]


def compile_routing_flows(ovs_version):
    subnets = "10.1.0.254/24", "fd00::fe/64"
    next_hops = [tuple(ip_interface(subnet).network[n] for n in (1, 2)) for subnet in subnets]
    net = RoutedNetwork(
        gateways=tuple(Gateway(ip_interface(subnet)) for subnet in subnets),
        routes=tuple(
            map(StaticRoute, map(ip_network, ("0.0.0.0/0", "::/0")), next_hops, strict=True)
        ),
    )
    net.responders = {ip: number for via in next_hops for number, ip in enumerate(via, 1)}
    for switch in net.switches.values():
        switch.features = replace(switch.features, ovs=ovs_version)
    net.start_network().run_for(1)
    return net.switches[1].get_rules_of_type(FlowEntry)


def test_routing_uses_only_declared_features():
    flows = compile_routing_flows(None)
    for table, stage in pipeline.STAGES.items():
        stages = [stage, *(s for s in pipeline.ROUTING_REQUIREMENTS if s.table == table)]
        matches = {name for s in stages for name in (*s.matches, *s.optional_matches)}
        actions = {name for s in stages for name in (*s.actions, *s.set_fields)}
        for flow in (flow for flow in flows if flow.table == table):
            assert dict(flow.match).keys() <= matches | set(stage.backup_matches)
            assert {action.kind for action in flow.actions} <= actions | {"group"}


def test_table_declarations_match_compiled_flows():
    flows = compile_all_flow_kinds((3, 1, 0)) + compile_routing_flows((3, 1, 0))
    expected_kinds = {kind[:2] for kind in (*KINDS, *pipeline.STATIC_ROUTES[0])}
    assert {(flow.table, flow.priority) for flow in flows} == expected_kinds
    flows = compile_all_flow_kinds(None)
    for table in PipelineTable:
        stage = pipeline.STAGES[table]
        table_flows = [flow for flow in flows if flow.table == table]
        fields = [field for flow in table_flows for field in flow.match]
        actions = {action.kind for flow in table_flows for action in flow.actions}
        assert {name for name, _ in fields} == {
            *stage.matches,
            *stage.optional_matches,
            *stage.backup_matches,
        }
        assert {name for name, value in fields if isinstance(value, tuple)} == set(stage.masks)
        assert actions - {"group"} == set(stage.actions)
        assert ("group" in actions) == (stage.groups or stage.failover)
        assert {flow.goto for flow in table_flows} - {None} == set(stage.goto)
        assert any(flow.metadata is not None for flow in table_flows) == stage.writes_metadata
        assert any(flow.meter is not None for flow in table_flows) == stage.meters
