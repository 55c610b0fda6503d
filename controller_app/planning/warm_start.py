"""The initial splits for the solver (warm start).

The solver does not change a pair if the gain is negligible. So a low-rate pair would never return
to a restored link, and its next burst would have fewer paths than under ECMP.
"""

from collections.abc import Mapping
from functools import cache

from controller_app.compiler.destination_routes import DestinationRoutes, is_large_fabric
from controller_app.compiler.intent import RoutingIntent
from controller_app.compiler.local_routes import ShortestPathRouter
from controller_app.model.jobs import SolveJob
from controller_app.model.topology import NetworkTopology, Pair, PortRoles, Split


def build_initial_splits(job: SolveJob) -> Mapping[Pair, Split]:
    """Return the current splits, resetting measured pairs whose shortest paths use a new link."""
    if not job.new_arcs or all(pair in job.settings.demands for pair in job.current):
        return job.current
    splits = dict(job.current)
    switches = {end for arc in job.capacity for end in (arc.src, arc.dst)}
    topology = NetworkTopology(dict.fromkeys(switches, PortRoles()), job.capacity)
    graph = RoutingIntent(job.settings, topology).graph
    targets = sorted({target for _, target in job.current} & switches)
    is_large = is_large_fabric(job.edge_switch_count)
    by_destination = DestinationRoutes(topology, graph, targets if is_large else ())

    @cache
    def get_routes_from(source: int) -> ShortestPathRouter:
        return ShortestPathRouter(source, topology, graph)

    for pair, current in job.current.items():
        source, target = pair
        if pair in job.settings.demands or pair in job.pinned or source not in switches:
            continue
        arguments = target, job.settings.p, current
        shortest = by_destination.get_split(source, *arguments)
        shortest = shortest or get_routes_from(source).get_shortest_split(*arguments)
        if any(arc in job.new_arcs for path, _ in shortest for arc in path):
            splits[pair] = shortest
    return splits
