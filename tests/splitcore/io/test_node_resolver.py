"""Whether demands name nodes by id or by label is decided once for the whole file."""

import json

import pytest

from splitcore import InputError
from tests.splitcore.io import sample


def make_gml(*labels):
    nodes = " ".join(f'node [ id {index} label "{label}" ]' for index, label in enumerate(labels))
    edges = " ".join(f"edge [ source 0 target {index} bw 9 ]" for index in range(1, len(labels)))
    return f"graph [ {nodes} {edges} ]"


MIXED = make_gml("west", 2, 1)
NODE_LINK = json.dumps(
    {
        "nodes": [{"id": 0, "name": "west"}, {"id": 1, "name": "2"}, {"id": 2, "name": "1"}],
        "links": [{"source": 0, "target": index, "bw": 9} for index in (1, 2)],
    }
)


def load_demand_pairs(directory, network, rows, **options):
    problem = sample.load_from_text(
        directory, network, "src,dst,rate\n" + rows.replace(" ", "\n"), **options
    )
    return [(demand.src, demand.dst) for demand in problem.demands]


@pytest.mark.parametrize(
    ("network", "rows", "expected"),
    [
        (MIXED, "0,1,5", [("west", 2)]),
        (MIXED, "1,2,5 2,0,5", [(2, 1), (1, "west")]),
        (MIXED, "west,1,5", [("west", 1)]),
        (NODE_LINK, "0,1,5", [(0, 1)]),
        (NODE_LINK, "west,1,5", [(0, 2)]),
        (make_gml(1, 2, 3), "0,1,5", [(1, 2)]),
        (make_gml(1, 2, 3), "3,1,5", [(3, 1)]),
    ],
)
def test_id_or_label_is_chosen_to_match_all_names(tmp_path, network, rows, expected):
    assert load_demand_pairs(tmp_path, network, rows) == expected


@pytest.mark.parametrize("rows", ["1,2,5", "west,1,5 0,2,5"])
def test_ambiguous_names_are_rejected(tmp_path, rows):
    with pytest.raises(InputError, match=r"ambiguous.*--nodes-by"):
        load_demand_pairs(tmp_path, MIXED, rows)


def test_nodes_by_resolves_ambiguity(tmp_path):
    assert load_demand_pairs(tmp_path, MIXED, "1,2,5", nodes_by="id") == [(2, 1)]
    assert load_demand_pairs(tmp_path, MIXED, "1,2,5", nodes_by="label") == [(1, 2)]


def test_integer_nodes_default_to_labels_with_note(tmp_path, caplog):
    assert load_demand_pairs(tmp_path, make_gml(1, 2, 3), "1,2,5") == [(1, 2)]
    assert "read as labels, unless --nodes-by id" in caplog.text


def test_matrix_names_are_resolved_together(tmp_path):
    problem = sample.load_from_text(tmp_path, MIXED, ",0,1,2\n0,,5,\n1,,,\n2,0,,")
    assert sample.get_demands(problem) == [("west", 2, 5)]


def test_generated_demands_are_unambiguous(tmp_path, caplog):
    assert len(sample.load_from_text(tmp_path, make_gml(1, 0)).demands) == 2
    assert not caplog.text
