"""Limits on the size of input, far above real use. docs/reference/file-formats.md lists them."""

from splitcore.errors import InputError

FILE_BYTES = 128 * 2**20
NODES = 100_000
LINKS = 500_000
DEMANDS = 1_000_000
ROWS = 5_000_000
ELEMENTS = 2_000_000
JSON_CONTAINERS = 10_000_000
YAML_CHARACTERS = 16 * 2**20
LINK_STEPS = 10_000_000
DEPTH = 64
NAME_LENGTH = 1_000


def check_limit(limit: int, count: int, item_name: str, location: str) -> None:
    """Raise InputError if `count` exceeds `limit`."""
    if count > limit:
        raise InputError(f"{location}: too many {item_name}; the limit is {limit:,}")
