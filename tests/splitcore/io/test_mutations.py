"""Seeded mutations of third-party formats either load or raise InputError."""

import io
import random
import zipfile
from pathlib import Path

import pytest

from splitcore import InputError, load_series
from tests.splitcore.io import sample
from tests.splitcore.io.mutations import mutate_text
from tests.splitcore.io.readers.test_table_splitter import ROWS, make_workbook
from tests.splitcore.io.readers.test_topologies import CLAB, DOTS, make_miniedit

CASES = Path(__file__).parent / "cases"
ROUNDS = 40
NPY_ROUNDS = 150  # Few mutations leave its header valid.
BOOK = make_workbook(Links=ROWS, Traffic=[[None, "a", "d"], ["a", None, 32]])
# For each format, its content and the argument of `load_series` that takes it.
SAMPLES = {
    "dot": (DOTS[0].replace("{", "{ subgraph s { h [type=host] } h:1 -- {a b};"), "source"),
    "containerlab": (CLAB, "source"),
    "miniedit": (make_miniedit(("h1", "s1", None), ("s1", "s2", 10), ("s2", "h2", 3)), "source"),
    "workbook": (BOOK, "source"),
    "pairs": ("0 1\n1 2\n2 0\n", "source"),
    "figret": ("0 3:0-1-3,0-2-3\n3 0:3-1-0\n", "tunnels"),
    "yates": ("h0 -> h3 :\n[(h0,s0), (s0,s2), (s2,s3), (s3,h3)] @ 1.0\n", "tunnels"),
    "triples": ("0 3 5\n3 0 2.5\n", "demands"),
    "turned": ("Traffic in Gb/s\nTo / From,0,3\n0,,1\n3,2,\n", "demands"),
    "flat": ((CASES / "06-flat-series.txt").read_text(), "demands"),
    "npy": ((CASES / "09-matrix.npy").read_bytes(), "demands"),
} | {
    name: ((CASES / name).read_text(), "source")
    for name in ("01-cables.csv", "09-netbox.csv", "09-networkx.edgelist", "10-two-tables.csv")
}


def mutate_content(content, rng):
    if isinstance(content, str):
        return mutate_text(content, rng)
    if content == BOOK and rng.random() < 0.8:
        with (
            zipfile.ZipFile(io.BytesIO(BOOK)) as old,
            zipfile.ZipFile(out := io.BytesIO(), "w") as new,
        ):
            target = rng.choice([name for name in old.namelist() if "theme" not in name])
            for name in old.namelist():
                part = old.read(name)
                new.writestr(name, mutate_text(part.decode(), rng) if name == target else part)
        return out.getvalue()
    data = bytearray(content)
    for _ in range(rng.randint(1, 3)):
        data[rng.randrange(len(data))] = rng.choice([rng.randrange(256), *b"09(,'"])
    return bytes(data)


@pytest.mark.parametrize("name", SAMPLES)
def test_mutated_file_loads_or_raises_with_file_name(tmp_path, name):
    content, argument = SAMPLES[name]
    rng, outcomes = random.Random(name), set()
    for _ in range(NPY_ROUNDS if name == "npy" else ROUNDS):
        path = sample.write_file(tmp_path, "input", mutate_content(content, rng))
        files = {"source": CASES / "net-numbered.csv", "demands": "uniform", argument: path}
        try:
            load_series(**files, default_capacity=1)
            outcomes.add("loaded")
        except InputError as error:
            assert str(error).startswith(str(tmp_path))
            outcomes.add("refused")
    assert outcomes == {"loaded", "refused"}
