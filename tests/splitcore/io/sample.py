"""One small network, stored in samples/ in every format, and helpers that load variants of it."""

from pathlib import Path

import pytest

from splitcore.errors import InputError
from splitcore.io.load import load_problem

SAMPLES_DIRECTORY = Path(__file__).parent / "samples"
LINKS = [
    ("Zürich", "Bern", 10_000),
    ("Bern", "Genève", 2_500),
    ("Zürich", "Basel", 1_000),
    ("Basel", "Genève", 622.08),
    ("Basel", "Bern", 155),
]
ARCS = sorted([*LINKS, *((dst, src, capacity) for src, dst, capacity in LINKS)])
DEMANDS = [("Basel", "Bern", 12.25), ("Genève", "Zürich", 800), ("Zürich", "Genève", 1234.5)]

# The (network, demands) arguments for each sample file; "{}" stands for the file itself.
LOAD_ARGUMENTS = {
    "problem.json": ("{}", None),
    "problem.yaml": ("{}", None),
    "sndlib.txt": ("{}", None),
    "sndlib.xml": ("{}", None),
    "links.csv": ("{}", "demands.csv"),
    "node-link.json": ("{}", "demands.csv"),
    "zoo.gml": ("{}", "demands.csv"),
    "zoo.graphml": ("{}", "demands.csv"),
    "repetita.graph": ("{}", "repetita.demands"),
    "repetita.demands": ("repetita.graph", "{}"),
    "demands.csv": ("links.csv", "{}"),
    "matrix.csv": ("zoo.gml", "{}"),
}


def read_sample(name):
    return (SAMPLES_DIRECTORY / name).read_text(encoding="utf-8")


def write_file(directory, name, content):
    path = directory / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def load_variant(directory, name, content, **options):
    """Load `content` in place of the sample called `name`."""
    path = write_file(directory, name, content)
    network, demands = (
        path if use == "{}" else use and SAMPLES_DIRECTORY / use for use in LOAD_ARGUMENTS[name]
    )
    return load_problem(network, demands, **options)


def get_load_error(directory, name, content, **options):
    with pytest.raises(InputError) as exc_info:
        load_variant(directory, name, content, **options)
    return str(exc_info.value)


def get_arcs(problem):
    links = [(link.src, link.dst, link.capacity) for link in problem.links]
    return sorted(links + [(b, a, c) for a, b, c in links if not problem.directed])


def format_links(problem):
    """Return the links in a line of text, as in "a-b 10, b-c 40", or "a>b 10" if directed."""
    mark = ">" if problem.directed else "-"
    return ", ".join(f"{k.src}{mark}{k.dst} {k.capacity:g}" for k in problem.links)


def get_demands(problem):
    return sorted((demand.src, demand.dst, demand.rate) for demand in problem.demands)


def assert_matches_sample(problem):
    assert get_arcs(problem) == ARCS
    assert get_demands(problem) == DEMANDS


def load_from_text(directory, network, demands="uniform", **options):
    """Load a network and its demands from text. An alphabetic `demands` names a demand
    generator."""
    if demands is not None and not (isinstance(demands, str) and demands.isalpha()):
        demands = write_file(directory, "demands", demands)
    return load_problem(write_file(directory, "network", network), demands, **options)
