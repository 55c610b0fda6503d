"""A route uses only the next hops that its switch can reach."""

from ipaddress import ip_network

from controller_app.model import pipeline
from controller_app.model.gateways import StaticRoute
from tests.controller_app.routing.test_router import NEXT_HOPS, RoutedNetwork
from tests.controller_app.simulator import make_mac


def test_next_hop_on_isolated_switch_is_unused_until_a_link_returns():
    net = RoutedNetwork(routes=(StaticRoute(ip_network("0.0.0.0/0"), NEXT_HOPS),))
    net.responders = dict(zip(NEXT_HOPS, (2, 3), strict=True))
    net.start_network()

    def get_next_hop_macs(switch):
        flows = filter(pipeline.STATIC_ROUTES[0][2].matches_flow, get_flows(switch))
        return {dict(flow.actions)["eth_dst"] for flow in flows}

    def get_flows(switch):
        return [rule for key, rule in net.switches[switch].rules.items() if key.kind == "flow"]

    net.run_until(lambda: get_next_hop_macs(1) == {make_mac(2), make_mac(3)})
    for spine in 101, 102:
        net.set_link(net.get_port(2, spine), False)
    net.run_until(lambda: get_next_hop_macs(1) == {make_mac(3)}, 2)
    net.run_until(lambda: get_next_hop_macs(2) == {make_mac(2)}, 2)
    net.set_link(net.get_port(2, 101), True)
    net.run_until(lambda: get_next_hop_macs(1) == {make_mac(2), make_mac(3)})
