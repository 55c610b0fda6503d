"""Tables detected by shape: adjacency matrices, headerless lists and wide series."""

import random
import re

import pytest

from splitcore import InputError, load_series
from tests.splitcore.io import sample
from tests.splitcore.io.readers.test_table_splitter import make_workbook

TRIANGLE = "a-b 50, a-c 30, b-c 70"
NAMED = ",a,b,c\na,0,50,30\nb,50,0,70\nc,30,70,0"
LINKS = "src,dst,bw\nParis,Wien,9\nWien,Roma,9"


@pytest.mark.parametrize(
    ("text", "links"),
    [
        (NAMED.replace(",", ";"), TRIANGLE),
        (NAMED.replace(",", "  "), TRIANGLE),
        ("capacity" + NAMED, TRIANGLE),
        (",a,b,c\na,-,50,30\nb,,-,70\nc,,,-", TRIANGLE),
        (",a,b,c\na\nb,50\nc,30,70", "b-a 50, c-a 30, c-b 70"),
        (
            ",a,b,c,Total\na,0,50,30,80\nb,50,0,70,120\nc,30,70,0,100\nTotal,80,120,100,300",
            TRIANGLE,
        ),
        ("Gb/s,a,b\na,,1\nb,1,", "a-b 1000"),
        ("Capacities in Gb/s\n,a,b\na,,1\nb,40M,", "a>b 1000, b>a 40"),
        (",1,2,3\n1,0,2,0\n2,2,0,3\n3,0,3,0", "1-2 2, 2-3 3"),
        ("0 5 0 0\n5 0 6 0\n0 6 0 7\n0 0 7 0", "0-1 5, 1-2 6, 2-3 7"),
        ("0 5 0\n0 0 6\n7 0 0", "0>1 5, 1>2 6, 2>0 7"),
        ("0 1 0\n1 0 1\n0 1 0", "0-1 9, 1-2 9"),
    ],
)
def test_adjacency_matrix_loads_as_links(tmp_path, text, links):
    assert sample.format_links(sample.load_from_text(tmp_path, text, default_capacity=9)) == links


@pytest.mark.parametrize("named", [True, False])
def test_matrix_longer_than_detection_window_loads(tmp_path, named):
    rows = [[5 * (abs(a - b) == 1) for b in range(60)] for a in range(60)]
    if named:
        rows = [["", *range(60)], *([index, *row] for index, row in enumerate(rows))]
    problem = sample.load_from_text(tmp_path, "\n".join(",".join(map(str, row)) for row in rows))
    assert sample.format_links(problem) == ", ".join(
        f"{index}-{index + 1} 5" for index in range(59)
    )


def test_workbook_with_capacity_and_traffic_matrices_loads(tmp_path):
    rows = [line.split(",") for line in NAMED.split("\n")]
    problem = sample.load_from_text(
        tmp_path, make_workbook(Capacity=rows, Traffic=[[None, "b"], ["a", 4]]), None
    )
    assert (sample.format_links(problem), sample.get_demands(problem)) == (
        TRIANGLE,
        [("a", "b", 4)],
    )


def test_directed_symmetric_matrix_keeps_both_directions(tmp_path):
    assert len(sample.get_arcs(sample.load_from_text(tmp_path, NAMED, directed=True))) == 6


@pytest.mark.parametrize("title", ["Distances in km", "Traffic", "Link latency", "OSPF cost"])
def test_non_capacity_matrix_is_rejected(tmp_path, title):
    with pytest.raises(InputError, match="this matrix is about"):
        sample.load_from_text(tmp_path, f"{title}\n{NAMED}")


def test_edge_list_is_never_parsed_as_matrix(tmp_path):
    rng = random.Random(1)
    for _ in range(300):
        names = rng.choice([["a", "b", "c"], [0, 1, 2], [1, 2, 3], ["s", 1, 2, 3]])
        header, fields = rng.choice([("src,dst,bw\n", {}), ("", {"capacity": 3})])
        speeds = [1, 2, 3, ""] if header else [1, 2, 3]
        rows = [(*rng.sample(names, 2), rng.choice(speeds)) for _ in range(rng.randint(3, 5))]
        text = header + "\n".join(",".join(map(str, row)) for row in rows)
        problem = sample.load_from_text(
            tmp_path, text, fields=fields, directed=True, default_capacity=9
        )
        actual = [(k.src, k.dst, k.capacity) for k in problem.links]
        assert actual == [(src, dst, speed or 9) for src, dst, speed in rows]


@pytest.mark.parametrize(
    "text",
    [
        "1 @Aa,+XX\t(2) -> <2> <3>\n2 @Aa,+XX\t(1) -> <1>",
        "%%MatrixMarket matrix coordinate real symmetric\n3 3 2\n2 1 10\n3 2 10",
        "c a path\np edge 3 2\ne 1 2\ne 2 3",
        "1 Paris\n2 Wien\n#\n1 2",
        "1 -> 2\n2 -> 3",
        "a -- b\nb -- c",
        "- a b\n- b c",
        "mtu = 1500\nvlan = 1500",
        "a: b\nb: c",
        '[["a", "b"],\n["b", "c"]]',
        "(0, 0) (0, 1)\n(0, 1) (1, 1)",
        "h1-eth0<->s1-eth1 (OK OK)\nh2-eth0<->s1-eth2 (OK OK)",
        "192.0.2.1 r1\n192.0.2.2 r2\n192.0.2.3 r3",
        "r1:e1 r2:e1\nr2:e2 r3:e1\nr3:e2 r1:e2",
        "a-b 10\nb-c 10",
        ",50,30\n50,,70\n30,70,",
        "-,50,30\n50,-,70\n30,70,-",
    ],
)
@pytest.mark.parametrize("fields", [{}, {"capacity": 3}])
def test_unknown_format_is_rejected(tmp_path, text, fields):
    with pytest.raises(InputError) as exc_info:
        sample.load_from_text(tmp_path, text, default_capacity=1, fields=fields)
    assert "capacity=3 or" not in str(exc_info.value)


@pytest.mark.parametrize(
    "text", ["99 50 30\n50 99 70\n30 70 99", "0 1 2\n1 0 3\n2 0 1", "a b c\nb c d\nc a b\nd a b"]
)
def test_ambiguous_rows_error_omits_field_hint(tmp_path, text):
    with pytest.raises(InputError, match="if each row is a link") as exc_info:
        sample.load_from_text(tmp_path, text)
    assert "--field" not in str(exc_info.value)


def test_non_square_matrix_error_omits_field_hint(tmp_path):
    with pytest.raises(InputError, match="a row and a column for each node") as exc_info:
        sample.load_from_text(tmp_path, ",a,b,c\na,0,50,30\nB,50,0,70")
    assert "--field" not in str(exc_info.value)


@pytest.mark.parametrize(
    ("text", "links"),
    [
        ("Site 1,Site 2,5\nSite 2,Site 3,6", "Site 1-Site 2 5, Site 2-Site 3 6"),
        ("A,DC,US B,CA,US 5\nB,CA,US C,NY,US 6", "A,DC,US-B,CA,US 5, B,CA,US-C,NY,US 6"),
        ("A,X B,Y 5", "A,X-B,Y 5"),
        ("Halle (Saale);Jena;5\nJena;Gera;6", "Halle (Saale)-Jena 5, Jena-Gera 6"),
    ],
)
def test_headerless_list_field_hint_loads_links(tmp_path, text, links):
    with pytest.raises(InputError) as exc_info:
        sample.load_from_text(tmp_path, text)
    (column,) = re.findall(r"--field capacity=(\d)", str(exc_info.value))
    assert (
        sample.format_links(sample.load_from_text(tmp_path, text, fields={"capacity": column}))
        == links
    )


def load_step_rates(directory, text, links=LINKS):
    files = (
        sample.write_file(directory, "links", links),
        sample.write_file(directory, "demands", text),
    )
    return {time: [d.rate for d in s.demands] for time, s in load_series(*files).steps.items()}


@pytest.mark.parametrize(
    "text",
    [
        "Paris->Wien,Wien->Roma\n5,6\n7,8",
        "Paris_Wien Wien_Roma\n1 5 6\n2 7 8",
        "T,PARIS->WIEN,wien->roma\n1,5,6\n2,7,8",
        ",Paris-Wien,Wien-Roma\n1,5,6\n2,7,8",
        "Zeit;Paris → Wien;Wien → Roma\n1;5,0;6\n2;7;8",
        ",step,Paris to Wien,Wien to Roma\n0,1,5,6\n1,2,7,8",
        "Paris->Wien,Wien->Roma,time,remark\n5,6,1,calm\n7,8,2",
        "t,Paris->Wien (kb/s),Wien->Roma (Gb/s)\n1,5000,0.006\n2,7000,0.008",
        "Traffic in kb/s\nt,Paris->Wien,Wien->Roma\n1,5000,6M\n2,7000,8M",
        "t,Paris->Wien,Wien->Roma,Roma->Wien\n1,5,6\n2,7,8,-",
        "t,Roma->Wien,Paris->Wien,Wien->Roma\n1,,5,6\n2,,7,8",
        "t,Paris->Wien,Wien->Roma\n1,5,6\nt,Paris->Wien,Wien->Roma\n2,7,8",
    ],
)
def test_wide_series_accepts_subset_of_pairs(tmp_path, text):
    assert load_step_rates(tmp_path, text) == {"1": [5, 6], "2": [7, 8]}


def test_numeric_wide_series_is_not_parsed_as_matrix(tmp_path):
    links = "src,dst,bw\n1,2,9\n2,3,9"
    assert load_step_rates(tmp_path, "t,1-2,2-3\n1,2,3\n2,3,1", links) == {"1": [2, 3], "2": [3, 1]}


def test_title_with_node_pair_is_not_series_header(tmp_path):
    assert load_step_rates(tmp_path, "Paris to Wien\n,Wien\nParis,4") == {"": [4]}
    for title in "0-1", "# nodes 0-1", "Traffic between 0-1 in this week":
        text = f"{title}\n0 4 0 0\n0 5 0 0"
        assert load_step_rates(tmp_path, text, "src,dst,bw\n0,1,9") == {"1": [4], "2": [5]}


@pytest.mark.parametrize(
    ("text", "expected_error"),
    [
        ("t,Paris->Wien,Wien->Rome\n1,5,6", "'Wien->Rome' is not two nodes.*did you mean 'Roma'"),
        ("Pari->Wien,Wien->Roma\n5,6", "'Pari->Wien' is not two nodes"),
        ("t,Paris->Wien,Wien->Roma\n1,5,n/a", "line 2: rate to Roma: 'n/a'"),
        ("t,Paris->Wien\n1,5\n1,6", "line 3: the time is repeated"),
        ("t,Paris->Wien\n1,5\n,5", "line 3: the time is empty"),
        ("t,Paris->Wien\n1,5\n2,5,6", "line 3: 3 cells under 2 headings"),
    ],
)
def test_invalid_wide_series_raises(tmp_path, text, expected_error):
    with pytest.raises(InputError, match=expected_error):
        load_step_rates(tmp_path, text)


def test_invalid_cell_in_first_flat_row_is_reported(tmp_path):
    with pytest.raises(InputError, match="line 1: rate to 3: '' is not a number"):
        load_step_rates(tmp_path, "0,5,,5,0,5,5,5,0\n0,5,5,5,0,5,5,5,0", "src,dst,bw\n1,2,9\n2,3,9")
