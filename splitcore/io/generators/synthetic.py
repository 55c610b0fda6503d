"""Generated demands: "uniform", "gravity" and "elastic"."""

import math
import random
from collections import defaultdict

from splitcore.errors import InputError
from splitcore.io.raw_model import RawDemand, RawName, RawNetwork, RawTraffic
from splitcore.text import limits
from splitcore.text.messages import parse_field
from splitcore.text.units import parse_rate

MODELS = ("uniform", "gravity", "elastic")


def generate_traffic(model: str, argument: str, network: RawNetwork, seed: int) -> RawTraffic:
    """Return a demand for each ordered pair. `argument` is the mean rate, 1 Mb/s if empty."""
    location = f"--demands {model}"
    sources = [node for node in network.sources if node not in network.excluded_nodes]
    if not (network.sinks or sources[1:]):
        sources = [node for node in network.nodes if node not in network.excluded_nodes]
    sinks = network.sinks or sources
    size = len(sources) * len(sinks) - len(set(sources) & set(sinks))
    limits.check_limit(limits.DEMANDS, size, f"pairs of nodes ({size:,})", network.source)
    pairs = [(src, dst) for src in sources for dst in sinks if src != dst]
    if model == "elastic":
        if argument:
            raise InputError(f"{location}: these demands have no rate; use uniform:{argument}")
        return RawTraffic(
            location,
            {"": [RawDemand(location, src, dst, None) for src, dst in pairs]},
            by_name=True,
        )
    mean = parse_field(location, "rate", parse_rate, argument or 1)
    shares = _compute_gravity_shares(pairs, network, seed) if model == "gravity" else [1.0] * size
    flows = [
        RawDemand(location, *pair, mean * share) for pair, share in zip(pairs, shares, strict=True)
    ]
    return RawTraffic(location, {"": flows}, by_name=True)


def _compute_gravity_shares(
    pairs: list[tuple[RawName, RawName]], network: RawNetwork, seed: int
) -> list[float]:
    """Return shares of mean 1, each the product of what one end sends and the other receives.

    A node's two masses are exponential draws, as in Roughan's "Simplifying the synthesis of
    Internet traffic matrices" (2005), here times the capacity of its links. They are seeded with
    its name, so the order of a file does not matter.
    """
    node_capacity: dict[RawName, float] = defaultdict(float)
    for edge in network.edges:
        for end in (edge.src, edge.dst) if edge.src != edge.dst else ():
            node_capacity[end] += edge.capacity or 0.0
    max_capacity = max(node_capacity.values(), default=0.0) or 1.0
    out_mass, in_mass = (
        {
            node: node_capacity[node]
            / max_capacity
            * random.Random(f"{seed} {direction} {node}").expovariate(1)
            for node in network.nodes
        }
        for direction in ("out", "in")
    )
    products = [out_mass[src] * in_mass[dst] for src, dst in pairs]
    total = math.fsum(products) or 1.0
    return [product / total * len(pairs) for product in products]
