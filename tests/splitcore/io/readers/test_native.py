import json

import pytest

from splitcore import Demand, Link, Problem
from tests.splitcore.io import sample

LINKS = "links:\n  - {src: a, dst: b, capacity: 1}\n  - {src: b, dst: c, capacity: 1}\n"


def test_problem_round_trip_preserves_demands(tmp_path):
    big = 2**64 - 1
    links = Link(1, big, 10, "1:2"), Link(big, 1, 0, "7"), Link(1, 1, 5, cost=2.5)
    demands = Demand(1, big, 0), Demand(1, 1, 3), Demand(1, big, paths=((1, big),)), Demand(1, 9)
    problem = Problem(links, demands, directed=True, nodes=(9,))
    for name in "problem.json", "problem.yaml":
        assert sample.load_variant(tmp_path, name, json.dumps(problem.to_dict())) == problem


def test_empty_network_loads(tmp_path):
    empty = sample.load_variant(
        tmp_path, "problem.json", '{"nodes": [1], "links": [], "demands": []}'
    )
    assert empty == Problem((), (), nodes=(1,))


def test_reverse_links_stay_parallel_with_note(tmp_path, caplog):
    text = "links: [{src: a, dst: b, capacity: 1}, {src: b, dst: a, capacity: 1}]\ndemands: []"
    assert len(sample.get_arcs(sample.load_variant(tmp_path, "problem.yaml", text))) == 4
    assert "directed: true" in caplog.text


@pytest.mark.parametrize("name", ["NO", "on", "010", "1.10", "1:30", "0x1F", "2024-01-01", "1e3"])
def test_yaml_names_are_not_coerced(tmp_path, name):
    text = f"links:\n- src: {name}\n  dst: b\n  capacity: 010\ndemands: []"
    assert sample.load_variant(tmp_path, "problem.yaml", text).links == (Link(name, "b", 10, 0),)


def test_yaml_anchors_and_case_insensitive_keys(tmp_path):
    text = "Links: [&x {SRC: 1, dst: b, capacity: 1G}, {<<: *x, dst: c}]\n"
    problem = sample.load_variant(tmp_path, "problem.yaml", text + "demands: [{src: '1', dst: c}]")
    assert problem == Problem((Link(1, "b", 1000), Link(1, "c", 1000)), (Demand(1, "c"),))


@pytest.mark.parametrize(
    ("demand", "expected_error"),
    [
        ("{src: a, dst: cc}", "unknown node 'cc'; did you mean 'c'?"),
        ("{src: a, dst: C}", "unknown node 'C'; did you mean 'c'?"),
        ("{src: a, dst: c, rat: 1}", "unknown key 'rat'; did you mean 'rate'?"),
        ("{source: a, dst: c}", "unknown key 'source'; did you mean 'src'?"),
        ("{src: a, dst: c, rate: 2,5}", "unknown key '5'; inside { } a comma ends a value"),
        ("{src: a, dst: c, rate: -1}", "rate: -1 is negative"),
        ("{src: a, dst: c, rate: .nan}", "rate: '.nan' is not a finite number"),
        ("{src: a}", "'dst' is missing"),
        ("{src: [a], dst: c}", "src: expected a name, not a list"),
        ("{src: a, dst: c, paths: [[a, c]]}", "the path [a, c] needs a link from 'a' to 'c'"),
        ("{src: a, dst: c, paths: [[a, b]]}", "the path [a, b] must run from 'a' to 'c'"),
        ("{src: a, dst: b, paths: [[a, b, a, b]]}", "the path [a, b, a, b] visits 'a' twice"),
        ("{src: a, dst: c, paths: [a, b, c]}", "paths: expected a list of paths"),
    ],
)
def test_invalid_demand_error_has_file_line_and_value(tmp_path, demand, expected_error):
    message = sample.get_load_error(tmp_path, "problem.yaml", f"{LINKS}demands:\n  - {demand}")
    assert f"problem.yaml, line 5: {expected_error}" in message


@pytest.mark.parametrize(
    ("text", "expected_error"),
    [
        ('{"links": [{"src": 1, "dst": 2, "capacity": NaN}]}', "links[0]: capacity: nan is not"),
        ('{"links": [], "links": []}', "the key 'links' is repeated"),
        ('{"links": [],\n}', "remove the comma"),
        ('// mine\n{"links": []}', "line 1, column 1: not valid JSON: JSON has no comments"),
        ('{"links": [', "ends too early"),
        ('{"links": [], "p": 4}', "it is an option, -p"),
        ('{"links": [], "directed": "maybe"}', "expected true or false, not 'maybe'"),
        ('{"links": {}}', "expected a list"),
        ('{"demands": []}', "with --demands"),
        ('{"routes": []}', "this is a plan"),
        pytest.param('{"links": ' + "[" * 100_000, "nested too deeply", id="deep"),
    ],
)
def test_invalid_json_raises(tmp_path, text, expected_error):
    assert expected_error in sample.get_load_error(tmp_path, "problem.json", text)
