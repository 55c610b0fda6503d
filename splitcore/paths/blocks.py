"""Biconnected components (blocks). Importing networkx for them would outlast a small solve."""

import numpy as np

from splitcore.model.arrays import Ints
from splitcore.model.network import ArcNetwork


def label_blocks(network: ArcNetwork) -> Ints:
    """Return each arc's block, numbered from 0, ignoring directions (Hopcroft and Tarjan)."""
    neighbors: list[list[int]] = [[] for _ in network.nodes]
    for tail, head in network.arcs_between:
        neighbors[tail].append(head)
        neighbors[head].append(tail)

    # A depth-first forest: each node's preorder index, and its parent's. A root is its own parent.
    preorder: dict[int, int] = {}
    parents = []
    stack: list[tuple[int, int | None]] = [(node, None) for node in range(len(neighbors))]
    while stack:
        node, parent = stack.pop()
        if node not in preorder:
            index = preorder[node] = len(preorder)
            parents.append(index if parent is None else parent)
            stack += [(other, index) for other in neighbors[node] if other not in preorder]

    # The lowest index that one arc from each subtree reaches.
    low = [min(preorder[other] for other in (node, *neighbors[node])) for node in preorder]
    for index, parent in reversed([*enumerate(parents)]):
        low[parent] = min(low[parent], low[index])
    blocks: list[int] = []  # of the tree edge into each node
    for index, parent in enumerate(parents):
        blocks.append(index if low[index] >= parent else blocks[parent])
    indices = np.array([preorder[node] for node in range(len(neighbors))], dtype=np.int64)
    deeper_ends = np.maximum(indices[network.tail], indices[network.head])
    return np.unique(np.array(blocks)[deeper_ends], return_inverse=True)[1]
