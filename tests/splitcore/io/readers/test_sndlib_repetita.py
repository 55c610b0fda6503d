"""SNDlib and REPETITA."""

import pytest

from tests.splitcore.io import sample

ADMISSIBLE = {
    "sndlib.txt": ("ADMISSIBLE_PATHS (\n", "ADMISSIBLE_PATHS (\n D1 (\n P0 ( L1 L0 )\n )\n"),
    "sndlib.xml": (
        '<demand id="D1">',
        '<demand id="D1"><admissiblePaths><admissiblePath id="P0"><linkId>L1</linkId>'
        "<linkId>L0</linkId></admissiblePath></admissiblePaths>",
    ),
}


@pytest.mark.parametrize("name", ADMISSIBLE)
def test_sndlib_admissible_paths_become_candidate_paths(tmp_path, name):
    problem = sample.load_variant(
        tmp_path, name, sample.read_sample(name).replace(*ADMISSIBLE[name])
    )
    assert [demand.paths for demand in problem.demands] == [(), (("Genève", "Bern", "Zürich"),), ()]


@pytest.mark.parametrize("name", ADMISSIBLE)
def test_sndlib_keeps_link_ids_and_applies_unit(tmp_path, name):
    problem = sample.load_variant(
        tmp_path, name, sample.read_sample(name).replace("MBITPER", "GBITPER")
    )
    assert (problem.links[4].id, problem.links[4].capacity) == ("L4", 155_000)
    assert problem.demands[1].rate == 800_000


def test_sndlib_one_directional_demands_log_note(tmp_path, caplog):
    text = sample.read_sample("sndlib.txt")
    sample.load_variant(tmp_path, "sndlib.txt", text)
    assert not caplog.text
    sample.load_variant(tmp_path, "sndlib.txt", text.replace("D1 ( Genève", "D1 ( Bern"))
    assert "listed in one direction" in caplog.text


def test_repetita_weights_are_costs(tmp_path):
    text = sample.read_sample("repetita.graph").replace("edge_0 0 2 1 ", "edge_0 0 2 30 ")
    assert [
        link.cost for link in sample.load_variant(tmp_path, "repetita.graph", text).links[:2]
    ] == [
        30,
        1,
    ]


def test_repetita_demands_use_indices_despite_numeric_labels(tmp_path):
    text = sample.read_sample("repetita.graph").replace("Zürich", "1").replace("Genève", "0")
    first = sample.load_variant(tmp_path, "repetita.graph", text).demands[0]
    assert (first.src, first.dst) == (1, 0)


@pytest.mark.parametrize(
    ("name", "old", "new", "expected_error"),
    [
        ("sndlib.txt", "155.00", "0.00", "no capacity for 1 of 5 links: Basel - Bern (line 20)"),
        ("sndlib.txt", "L4 ( Basel", "L4 ( Basle", "line 20: unknown node 'Basle'; did you mean"),
        ("sndlib.txt", "L4", "L3", "a second link has the id 'L3'"),
        ("sndlib.txt", " 1 800.00", " 800.00", "line 25: expected 'id ( source target ) unit"),
        ("sndlib.txt", "PATHS (\n)", "PATHS (", "ends inside the ADMISSIBLE_PATHS section"),
        ("sndlib.txt", "PATHS (", "PATHS ( D0 ( P ( L1 ) )", "'L1' does not touch 'Zürich'"),
        ("sndlib.txt", "type: network", "type: model", "an SNDlib model, not a network"),
        ("sndlib.xml", ">800<", ">-800<", "value: '-800' is negative"),
        ("repetita.graph", "EDGES 10", "EDGES 11", "declares 11 rows, but there are 10"),
        ("repetita.graph", "NODES 4", "NODES 5", "declares 5 rows, but there are 4"),
        ("repetita.graph", "EDGES 10", "EDGES 9", "more rows than it says"),
        ("repetita.graph", "edge_0 0 2", "edge_0 0 4", "line 10: unknown node '4'"),
        ("repetita.demands", "DEMANDS 3", "DEMANDS 3000000000", "too many demands"),
    ],
)
def test_invalid_file_raises(tmp_path, name, old, new, expected_error):
    assert expected_error in sample.get_load_error(
        tmp_path, name, sample.read_sample(name).replace(old, new)
    )
