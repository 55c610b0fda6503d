"""Lists of links and demands, and matrices, as spreadsheets and scripts save them."""

import pytest

from splitcore.errors import InputError
from splitcore.io.load import load_problem, load_series
from tests.splitcore.io import sample


def make_line_transform(transform):
    return lambda text: "".join(transform(line) + "\n" for line in text.splitlines())


FORMS = {
    "semicolons and decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "tabs": lambda text: text.replace(",", "\t"),
    "bars": lambda text: text.replace(",", " | "),
    "spaces": lambda text: text.replace(",", "   "),
    "declared separator": lambda text: "sep=;\n" + text.replace(",", ";"),
    "capitals in the header": lambda text: text.split("\n")[0].upper() + text[text.index("\n") :],
    "title": lambda text: "Traffic from source to destination on the 10 Gb/s core,,\n,,\n" + text,
    "comments": lambda text: "# exported\n" + text + "# Bern,Basel,5\n",
    "empty rows": lambda text: text.replace("\n", "\n,,\n"),
    "indented": make_line_transform(lambda line: f",{line},,"),
    "quoted": make_line_transform(lambda line: ", ".join(f'"{cell}"' for cell in line.split(","))),
    "columns reversed": make_line_transform(lambda line: ",".join(reversed(line.split(",")))),
    "extra column": make_line_transform(lambda line: f"{line},remark"),
    "rule under the header": lambda text: text.replace("\n", "\n---,:--,-\n", 1),
    "totals": lambda text: text + "Total,,99\n",
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", ["links.csv", "demands.csv", "matrix.csv"])
def test_table_variants_load_same_problem(tmp_path, name, form):
    sample.assert_matches_sample(
        sample.load_variant(tmp_path, name, FORMS[form](sample.read_sample(name)))
    )


@pytest.mark.parametrize(
    ("table", "rate"),
    [
        ("Source,Target,BW\nBern,Basel,2", 2),
        ("from,to,Demand (Gb/s)\nBern,Basel,2", 2000),
        ("origin,destination,rate_kbps\nBern,Basel,2", 0.002),
        ("Source Router,Destination Router,bw\nBern,Basel,2", 2),
        ("local_device,local_port,remote_device,remote_port,bw\nBern,1,Basel,1,2", 2),
        ("Device B,Device A,bw\nBasel,Bern,2", 2),
        ("source city,source,target,target city,bw\nBasel,Bern,Basel,Bern,2", 2),
        ("| src | dst | rate |\n|---|---|---|\n| Bern | Basel | 2 |", 2),
        (",Bern,Basel\nBern,NA,2\nBasel,0,NaN", 2),
        ("u,v,Gbps\nBern,Basel,2", 2000),
        ("src,dst,rate [Gb/s]\nBern,Basel,2M", 2),
        ("src,dst,rate,unit\nBern,Basel,2,Gb/s", 2000),
        ("src,dst,rate\n,,Gb/s\nBern,Basel,2", 2000),
        ("All rates in Gb/s\nsrc,dst,rate\nBern,Basel,2", 2000),
        ("# src dst rate\nBern Basel 2", 2),
        ("Gb/s,Basel\nBern,2", 2000),
        ("src,dst,rate\nBern,Basel,1.234", 1.234),
        ("src;dst;rate\nBern;Basel;1.234\nBern;Basel;0,5", 1234.5),
        ("src;dst;rate\nBern;Basel;1,250\nBern;Basel;0,5", 1.75),
        ('src,dst,rate\nBern,Basel,"1,234"\nBern,Basel,0.5', 1234.5),
        ("src,dst,rate\nBern,Basel,1\nsrc,dst,rate\nBern,Basel,2", 3),
        ("src,dst,rate\nBern,Basel,any", None),
        ("src,dst\nBern,Basel", None),
    ],
)
def test_headings_units_and_decimal_marks(tmp_path, table, rate):
    assert sample.get_demands(sample.load_variant(tmp_path, "demands.csv", table)) == [
        ("Bern", "Basel", rate)
    ]


@pytest.mark.parametrize(("mark", "rate"), [("point", 1.234), ("comma", 1234)])
def test_decimal_option_resolves_ambiguous_number(tmp_path, mark, rate):
    problem = sample.load_variant(
        tmp_path, "demands.csv", "src;dst;rate\nBern;Basel;1.234", decimal=mark
    )
    assert problem.demands[0].rate == rate


@pytest.mark.parametrize(
    ("name", "table", "expected_error"),
    [
        ("demands.csv", "src;dst;rate\nBern;Basel;1.234", "line 2: '1.234' is ambiguous"),
        ("demands.csv", 'src,dst,rate\nBern,Basel,"1,234"', "give --decimal"),
        ("demands.csv", "src,dst,rate\nBern,Basel,2,5", "line 2: 4 cells under 3 headings"),
        ("demands.csv", "src,dst,rate\nBern,Basel,", "line 2: the rate is empty"),
        ("demands.csv", "src,dst,rate\nBern,Basel,-2", "line 2: rate: '-2' is negative"),
        ("demands.csv", "src,dst,rate\n\nBerne,Basel,2", "line 3: unknown node 'Berne'; did you"),
        ("demands.csv", "src,dst,rat\nBern,Basel,2", "no column of rates among 'rat'"),
        ("demands.csv", "src,dst,rate (MB/s)\nBern,Basel,2", "could mean bytes"),
        ("demands.csv", "src,dst,bw,load\nBern,Basel,2,3", "both 'bw' and 'load'"),
        ("demands.csv", "src site,src host,dst,bw\na,b,c,3", "both 'src site' and 'src host'"),
        ("matrix.csv", ",Bern,Basel\nBern,0,NaN", "rate to Basel: 'NaN' is not a finite"),
        ("demands.csv", "time,src,dst,rate\n,Bern,Basel,2", "the time is empty"),
        ("demands.csv", "time,dst,rate\n1,Basel,2", "no column for src"),
        ("demands.csv", "Bern,Basel,2,1\nBasel,Bern,3,1", "needs a header row"),
        ("demands.csv", "src,dst,rate", "no demands under the header"),
        ("links.csv", "a,b\nb,c,d", "needs a header row"),
        ("links.csv", "source,sink,10\nsink,c,10", "no header row says what column 3"),
        ("links.csv", 'src,dst,bw,note\na,b,1,"old\nb,c,2,\n', "line 2: a quotation mark is left"),
        ("links.csv", "src,dst,bw\na,,1", "line 2: the row that starts 'a' has no dst"),
        ("matrix.csv", ",Bern,Basel\nBern,0,1\nBern,0,2", "a second row for 'Bern'"),
        ("matrix.csv", ",Bern,Basle\nBern,0,1", "unknown node 'Basle'; did you mean 'Basel'"),
        ("matrix.csv", ",Bern,Basel\nBern,0,1,5", "a column of rates: the name is empty"),
        ("matrix.csv", ",Bern,Basel\nBern,0,lots", "line 2: rate to Basel: 'lots' is not"),
    ],
)
def test_ambiguous_or_invalid_table_raises(tmp_path, name, table, expected_error):
    assert expected_error in sample.get_load_error(tmp_path, name, table)


@pytest.mark.parametrize(
    "matrix",
    [
        ",0,1,2\n0,0,5,0\n1,0,0,0\n2,1,0,0",
        "0,5,0\n0,0,0\n1,0,0",
        "0.0e+00 5.0e+00 0\n0 0 0\n1 0 0",
        "2,1,0\n0,0,1\n0,0,0\n0,5,0",
        "0,1,2\n0,0,5,0\n1,0,0,0\n2,1,0,0",
        "from/to,1,0,Total\n0,5,-,5\n2,,1,1\nTotal,5,1,6",
    ],
)
def test_numeric_matrix_rows_are_sources(tmp_path, matrix):
    links = sample.write_file(tmp_path, "links.csv", "src,dst,bw\n2,1,9\n1,0,9")
    problem = load_problem(links, sample.write_file(tmp_path, "matrix.csv", matrix))
    assert sample.get_demands(problem) == [(0, 1, 5), (2, 0, 1)]


def test_headerless_list_is_not_parsed_as_matrix(tmp_path):
    links = sample.write_file(tmp_path, "links.csv", "src,dst,bw\n1,2,9\n2,3,9")
    with pytest.raises(InputError, match="needs a header row"):
        load_problem(links, sample.write_file(tmp_path, "list.csv", "1,2,3\n2,3,1\n3,1,2"))


def test_node_names_may_equal_headings(tmp_path):
    links = sample.write_file(tmp_path, "links.csv", "src,dst,bw\nsource,sink,9")
    matrix = sample.write_file(tmp_path, "matrix.csv", ",source,sink\nsource,0,4\nsink,0,0")
    assert sample.get_demands(load_problem(links, matrix)) == [("source", "sink", 4)]


def test_unlabeled_matrix_requires_node_order(tmp_path):
    unlabeled_matrix = "0,1234.5,0,0\n800,0,0,0\n0,0,0,0\n0,0,12.25,0"
    sample.assert_matches_sample(sample.load_variant(tmp_path, "matrix.csv", unlabeled_matrix))
    assert "gives its nodes no order" in sample.get_load_error(
        tmp_path, "demands.csv", unlabeled_matrix
    )


@pytest.mark.parametrize(
    ("times", "order"),
    [
        (["600", "0", "1200"], ["0", "600", "1200"]),
        (["2024-03-02", "2024-03-01T23:00"], ["2024-03-01T23:00", "2024-03-02"]),
        (["02/01/2024", "01/02/2024"], ["02/01/2024", "01/02/2024"]),
    ],
)
def test_times_are_sorted_only_if_unambiguous(tmp_path, times, order):
    table = "time,src,dst,rate\n" + "".join(f"{time},Bern,Basel,1\n" for time in times)
    series = load_series(
        sample.SAMPLES_DIRECTORY / "links.csv", sample.write_file(tmp_path, "day.csv", table)
    )
    assert list(series.steps) == order


def test_date_and_time_columns_form_one_step(tmp_path):
    table = "date,time,src,dst,rate\nMon,9:00,Bern,Basel,1\nTue,9:00,Bern,Basel,1"
    series = load_series(
        sample.SAMPLES_DIRECTORY / "links.csv", sample.write_file(tmp_path, "week.csv", table)
    )
    assert list(series.steps) == ["Mon 9:00", "Tue 9:00"]


@pytest.mark.parametrize("heading", ["time_s", "Time (s)", "Hour", "time slot"])
def test_time_heading_synonyms_keep_steps_separate(tmp_path, heading):
    table = f"{heading},src,dst,rate\n1,Bern,Basel,1\n2,Bern,Basel,1"
    series = load_series(
        sample.SAMPLES_DIRECTORY / "links.csv", sample.write_file(tmp_path, "day.csv", table)
    )
    assert list(series.steps) == ["1", "2"]
