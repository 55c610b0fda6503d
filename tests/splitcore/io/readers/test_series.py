"""Series of flattened matrices, and the tunnel lists that come with them."""

import pytest

from splitcore import InputError, load_problem, load_series, solve
from tests.splitcore.io import sample

DIAMOND = "src,dst,capacity\n0,1,30\n1,3,30\n0,2,10\n2,3,10"
FIRST, SECOND = "0 0 0 32 0 0 0 0 0 0 0 0 0 0 0 0", "0 1 0 0 0 0 0 0 0 0 0 0 2.5 0 0 0"
FLAT = f"{FIRST}\n{SECOND}\n"
STEPS = [[(0, 3, 32)], [(0, 1, 1), (3, 0, 2.5)]]
PAIRS = [f"{a}->{b}" for a in range(4) for b in range(4)]


def load_steps(directory, text, **options):
    network = sample.write_file(directory, "links.csv", DIAMOND)
    return load_series(network, sample.write_file(directory, "traffic.hist", text), **options).steps


def load_with_tunnels(directory, text, links=DIAMOND, demands="src,dst,rate\n0,3,32"):
    files = (
        sample.write_file(directory, "links.csv", links),
        sample.write_file(directory, "demands.csv", demands),
    )
    return load_problem(*files, tunnels=sample.write_file(directory, "tunnels.txt", text))


@pytest.mark.parametrize(
    "text",
    [
        FLAT,
        FLAT.replace(" ", ","),
        FLAT.replace(" ", "\t").replace("\n", "\t\n\n"),
        FLAT.replace(" ", ";").replace(".", ","),
        FLAT.replace("32", "3.200000000000000000e+01"),
        "# measured\n" + FLAT,
        " ".join(map(str, range(16))) + "\n" + FLAT,
        f"1 {FIRST}\n2 {SECOND}",
        "\n".join(" ".join(row[::-1]) for row in (PAIRS, FIRST.split(), SECOND.split())),
        "0 0 32 0 0 0 0 0 0 0 0 0\n1 0 0 0 0 0 0 0 0 2.5 0 0",
    ],
)
def test_flat_series_lines_are_row_major_matrices(tmp_path, text):
    steps = load_steps(tmp_path, text)
    assert list(steps) == ["1", "2"]
    assert [sample.get_demands(step) for step in steps.values()] == STEPS


def test_single_line_series_has_unnamed_step(tmp_path):
    assert sample.get_demands(load_steps(tmp_path, FIRST)[""]) == STEPS[0]


@pytest.mark.parametrize(
    ("text", "expected_error"),
    [
        (FLAT + "1 2 3", "line 3: 3 values, but the first row has 16"),
        ("1 " * 25, "25 values.*16 for 4 nodes"),
        (FLAT.replace("2.5", "-2"), "line 2: rate to 0: '-2' is negative"),
        ("x " * 16 + "\n" + FLAT, "the heading 'x' is not two nodes"),
    ],
)
def test_invalid_series_raises(tmp_path, text, expected_error):
    with pytest.raises(InputError, match=expected_error):
        load_steps(tmp_path, text)


@pytest.mark.parametrize(
    "text",
    [
        "0 3:0-2-3\n3 0:3-1-0,3-2-0",
        "# tunnels\n0 3 : 0-2-3, 0-2-3",
        "0 2 3",
        "0,2,3",
        "0 > 2 > 3",
        "[0, 2, 3]",
        "h0 -> h3 :\n[(h0,s0), (s0,s2), (s2,s3), (s3,h3)] @ 1.000000\n",
    ],
)
def test_tunnels_restrict_paths(tmp_path, text):
    problem = load_with_tunnels(tmp_path, text)
    assert problem.demands[0].paths == ((0, 2, 3),)
    assert solve(problem).value == pytest.approx(3.2)


def test_tunnel_node_names_allow_hyphens(tmp_path):
    links, demands = "src,dst,bw\nsw-1,sw-2,1\nsw-2,c,1", "src,dst,rate\nsw-1,c,1"
    problem = load_with_tunnels(tmp_path, "sw-1 c:sw-1-sw-2-c", links, demands)
    assert problem.demands[0].paths == (("sw-1", "sw-2", "c"),)


def test_pair_without_tunnel_logs_note(tmp_path, caplog):
    assert load_with_tunnels(tmp_path, "0 1:0-1").demands[0].paths == ()
    assert "may use any path: 0 to 3" in caplog.text


@pytest.mark.parametrize(
    ("text", "expected_error"),
    [
        ("0 3:0-3", "line 1: the path .* needs a link from 0 to 3"),
        ("\n0 3:0-1", "line 2: the path .* must run from 0 to 3"),
        ("0 3:0-7-3", "unknown node 7"),
        ("[(h0,s0), (s2,s3)] @ 1", "each hop must start"),
        ("tunnels", "expected a path"),
        ("# none", "no tunnels"),
    ],
)
def test_invalid_tunnel_raises(tmp_path, text, expected_error):
    with pytest.raises(InputError, match=expected_error):
        load_with_tunnels(tmp_path, text)
