"""Rendezvous hashing: choices among equal candidates that mostly stay when one is added or removed.

With `candidates[flow_id % len(candidates)]`, removing one candidate changes nearly every choice,
and each changed choice is a rule to rewrite.
"""

import hashlib
from collections.abc import Sequence
from functools import lru_cache

# Up to this many candidates, round robin is used. It spreads a few flows more evenly than a hash,
# and a large share of the choices would change in any case.
MAX_ROUND_ROBIN_COUNT = 4
_HASH_MASK = 2**30 - 1  # one digit of a Python integer, which multiplies fastest


@lru_cache(maxsize=65_536)
def compute_hash(*identity: int) -> int:
    """Return an odd hash of `identity` that is the same in every process."""
    digest = hashlib.blake2b(repr(tuple(map(int, identity))).encode(), digest_size=4).digest()
    return int.from_bytes(digest, "big") & _HASH_MASK | 1


def choose_index(candidate_hashes: Sequence[int], flow_id: int, rank: int = 0) -> int:
    """Return the index of a candidate for `flow_id`. Consecutive ranks get different candidates.

    `candidate_hashes` come from `compute_hash`.
    """
    count = len(candidate_hashes)
    if count <= MAX_ROUND_ROBIN_COUNT:
        return (flow_id + rank) % count
    multiplier = compute_hash(flow_id)
    scores = [candidate * multiplier & _HASH_MASK for candidate in candidate_hashes]
    return scores.index(sorted(scores)[rank % count])
