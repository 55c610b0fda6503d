"""The inner loops of the searches: compiled if the install could compile them, else plain Python.

Each of `KERNEL_PACKAGES` has a module `moves`. Its compiled form's name holds a checksum of the
source. So after an edit the old one is never loaded: the source runs, with a warning, until it is
built again. `setup.py` runs this file to learn those names, so it imports nothing of splitcore.
"""

import logging
import zlib
from importlib import import_module
from pathlib import Path
from types import ModuleType

KERNEL_PACKAGES = "splitcore.search.slots", "splitcore.robust"


def get_source_files(package: str) -> tuple[Path, Path]:
    """Return the paths of `moves.py` and `moves.pxd` in `package`."""
    directory = Path(__file__).parents[3].joinpath(*package.split("."))
    return directory / "moves.py", directory / "moves.pxd"


def get_compiled_name(package: str) -> str:
    """Return the full name of the module that the present sources in `package` compile to."""
    checksum = zlib.crc32(b"".join(source.read_bytes() for source in get_source_files(package)))
    return f"{package}._moves_{checksum:08x}"


def load_kernel(package: str = KERNEL_PACKAGES[0]) -> ModuleType:
    """Return the compiled form of `package.moves` if there is one, and else `moves` itself."""
    try:
        return import_module(get_compiled_name(package))
    except ModuleNotFoundError:
        if stale := find_compiled_files(package):
            logging.getLogger("splitcore").warning(
                "%s was built from other source or for another Python, so the search runs "
                "uncompiled; install splitcore again, or run `python setup.py build_ext --inplace`",
                stale[0],
            )
        return import_module(f"{package}.moves")


def find_compiled_files(package: str) -> list[Path]:
    """Return every compiled form of `package.moves`, current or not."""
    return sorted(get_source_files(package)[0].parent.glob("_moves_*"))
