"""Reference failure results from the controller's routing code, and small test problems."""

import random
from collections import Counter
from itertools import combinations_with_replacement, permutations, product

import networkx as nx

from controller_app.compiler.local_routes import ShortestPathRouter, build_routing_graph
from controller_app.model.topology import Arc, NetworkTopology, PortRoles
from splitcore import Demand, Link, Problem


def build_tiny_problem(seed, nodes=4, pairs=2):
    """A tree with a few more links, some of them parallel. Nodes are numbers, as switches are."""
    rng = random.Random(seed)
    ends = [(rng.randrange(index), index) for index in range(1, nodes)]
    ends += [rng.sample(range(nodes), 2) for _ in range(rng.randint(nodes // 2, nodes - 1))]
    links = [Link(a, b, rng.choice([10, 25, 40])) for a, b in sorted(map(sorted, ends))]
    chosen = rng.sample(list(permutations(range(nodes), 2)), pairs)
    return Problem(links, [Demand(a, b, rng.uniform(2, 20)) for a, b in chosen])


def build_random_fabric(seed, leaves=8, spines=4):
    """Links of 40 or 100, and exponential demands of mean 15."""
    rng = random.Random(seed)
    ends = product(range(leaves), range(100, 100 + spines))
    links = [Link(leaf, spine, rng.choice([40, 100])) for leaf, spine in ends]
    pairs = permutations(range(leaves), 2)
    return Problem(links, [Demand(a, b, rng.expovariate(1 / 15)) for a, b in pairs])


class ControllerOracle:
    """The network as the controller sees it after each failure. A port's number is its link's."""

    def __init__(self, problem, failure_kind, p):
        self.problem, self.p = problem, p
        self.capacity = {
            Arc(a, link.id, b, link.id): link.capacity
            for link in problem.links
            for a, b in ((link.src, link.dst), (link.dst, link.src))
        }
        roles = dict.fromkeys(sorted(arc.src for arc in self.capacity), PortRoles())
        self.routes = {}
        for failed in roles if failure_kind == "nodes" else range(len(problem.links)):
            remaining = {
                arc: size
                for arc, size in self.capacity.items()
                if failed
                not in ((arc.src, arc.dst) if failure_kind == "nodes" else (arc.src_port,))
            }
            topology = NetworkTopology(roles, remaining)
            graph = build_routing_graph(topology)
            self.routes[failed] = {
                node: ShortestPathRouter(node, topology, graph) for node in roles
            }

    def get_splits(self, plan):
        return [
            tuple(sorted((_build_arcs(k.nodes, k.links), k.weight) for k in route.paths))
            for route in plan.routes
        ]

    def simulate_failure(self, failed, splits):
        """Return the peak, and the pairs that are cut off."""
        repaired = []
        for demand, split in zip(self.problem.demands, splits, strict=True):
            routes = self.routes[failed][demand.src]
            repaired.append(
                routes.repair_split(demand.dst, split)
                or routes.get_shortest_split(demand.dst, self.p)
            )
        pairs = [(demand.src, demand.dst) for demand in self.problem.demands]
        return self.compute_peak(repaired), {
            k for k, remaining in zip(pairs, repaired, strict=True) if not remaining
        }

    def compute_peak(self, splits):
        load = Counter()
        for demand, split in zip(self.problem.demands, splits, strict=True):
            for path, weight in split:
                for arc in path:
                    load[arc] += demand.rate * weight / self.p
        return max((load[arc] / self.capacity[arc] for arc in load), default=0)

    def compute_peaks(self, splits):
        worst = max(self.simulate_failure(failed, splits)[0] for failed in self.routes)
        return round(worst, 9), round(self.compute_peak(splits), 9)

    def find_optimal_peaks(self):
        """Return the best (worst-case, nominal) peaks of any weights on any loop-free paths."""
        graph = nx.MultiDiGraph([(arc.src, arc.dst, arc, {}) for arc in self.capacity])
        options = []
        for demand in self.problem.demands:
            edge_paths = nx.all_simple_edge_paths(graph, demand.src, demand.dst)
            paths = sorted(tuple(arc for _, _, arc in edge_path) for edge_path in edge_paths)
            slots = combinations_with_replacement(paths, self.p)
            options.append([tuple(Counter(chosen).items()) for chosen in slots])
        return min(map(self.compute_peaks, product(*options)))


def _build_arcs(nodes, links):
    return tuple(Arc(a, link, b, link) for a, b, link in zip(nodes, nodes[1:], links, strict=False))
