"""Format-independent rules: direction, duplicates, missing capacities and demand normalization."""

import pytest

from splitcore.errors import InputError
from splitcore.io.load import load_problem
from tests.splitcore.io import sample


def load_network(directory, rows, **options):
    path = sample.write_file(
        directory, "links.csv", "src,dst,capacity,id\n" + rows.replace(" ", "\n")
    )
    return load_problem(path, "uniform", **options)


@pytest.mark.parametrize(
    ("rows", "arcs", "expected_message"),
    [
        ("a,b,1", "ab1 ba1", ""),
        ("a,b,1 b,a,1", "ab1 ba1", "every link is listed both ways"),
        ("a,b,1 b,a,2", "ab1 ba2", "every link is listed both ways"),
        ("a,b,1,x b,a,1,x", "ab1 ba1", "every link is listed both ways"),
        ("a,b,1,x b,a,2,x", "ab1 ba2", "every link is listed both ways"),
        ("a,b,1 a,b,1", "ab1 ab1 ba1 ba1", "1 parallel link"),
        ("a,b,1 b,a,1 b,c,3", "ab1 ba1 bc3 cb3", "counted once 1 link"),
        ("a,b,1 b,a,2 b,c,3", "ab1 ba2 bc3 cb3", "counted once 1 link"),
        ("a,b,1 a,b,2 b,a,2", "ab1 ab2 ba1 ba2", "counted once 1 link"),
        ("a,b,1 A,b,1", "Ab1 ab1 bA1 ba1", "'a' and 'A' are spelt apart"),
    ],
)
def test_link_listed_in_both_directions_is_deduplicated(
    tmp_path, caplog, rows, arcs, expected_message
):
    actual_arcs = sample.get_arcs(load_network(tmp_path, rows))
    assert [f"{src}{dst}{capacity:g}" for src, dst, capacity in actual_arcs] == arcs.split()
    assert expected_message in caplog.text if expected_message else not caplog.text


def test_merged_links_keep_input_index_as_id(tmp_path):
    assert [link.id for link in load_network(tmp_path, "a,b,1 b,a,1 b,c,3").links] == [0, 2]


def test_directed_option_makes_rows_one_way(tmp_path):
    assert sample.get_arcs(load_network(tmp_path, "a,b,1", directed=True)) == [("a", "b", 1)]


def test_missing_capacity_requires_default_capacity(tmp_path, caplog):
    expected_error = r"no capacity for 1 of 3 links: b - c \(line 3\).*--default-capacity"
    with pytest.raises(InputError, match=expected_error):
        load_network(tmp_path, "a,b,1 b,c c,d,0")
    filled = load_network(tmp_path, "a,b,1 b,c c,d,0", default_capacity="2G")
    assert [link.capacity for link in filled.links] == [1, 2000, 0]
    assert "1 of 3 links had no capacity, and got 2 Gb/s" in caplog.text


def test_implausible_capacity_logs_note(tmp_path, caplog):
    load_network(tmp_path, "a,b,800G b,c,10000000000")
    assert "line 3: a capacity of 10,000 Tb/s; a number without a unit" in caplog.text


def test_native_reverse_links_stay_parallel_with_note(tmp_path, caplog):
    links = ", ".join(f"{{src: {a}, dst: {b}, capacity: 1}}" for a, b in ("ab", "ba", "bc"))
    problem = load_problem(sample.write_file(tmp_path, "net.yaml", f"links: [{links}]"), "uniform")
    assert len(problem.links) == 3
    assert "parallel links, each with both directions: a - b;" in caplog.text


def test_id_equal_to_another_link_index_is_rejected(tmp_path):
    with pytest.raises(InputError, match=r"line 3: the link id 1 is already used at .*line 2"):
        load_network(tmp_path, "a,b,1,1 b,c,1")


def test_demand_normalization_logs_one_note(tmp_path, caplog):
    rows = "Bern,Basel,1\nBern,Bern,2\nBasel,Bern,0\nBERN,Basel,3\nBasel,Basel,4"
    problem = sample.load_variant(tmp_path, "demands.csv", "src,dst,rate\n" + rows)
    assert sample.get_demands(problem) == [("Bern", "Basel", 4)]
    (message,) = caplog.messages
    for part in "2 demands from a node to itself", "1 demand of rate 0", "added 1", "took 'BERN'":
        assert part in message
