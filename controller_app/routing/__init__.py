"""Routing between subnets, by a distributed anycast gateway. See docs/guides/routing.md.

Start at `stage`, the compiler stage, which takes its forwarding entries from `route_flows` and its
ARP and Neighbor Discovery entries from `neighbor_flows`. What those entries cannot handle goes to
`router`, the slow path. It keeps the IP bindings in `neighbors`, and holds packets in `resolution`
until their destination answers.
"""
