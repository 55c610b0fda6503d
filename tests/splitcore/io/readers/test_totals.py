"""Summary rows and columns are dropped from every table type; data with similar names is kept."""

import pytest

from splitcore import load_series
from tests.splitcore.io import sample

LINKS = "src,dst,capacity\na,b,10\na,c,40\n"
DEMANDS = [("a", "b", 1), ("a", "c", 2)]
LABELS = ["Total", "TOTAL:", "Grand Total", "Subtotal", "Sum", "Σ", "Summe", "Total (Mb/s)"]
LABELS += ["All", "Average", "Max", "a Total", "Std Dev", "95th percentile"]


def load_steps(directory, text):
    files = (
        sample.write_file(directory, "links", LINKS),
        sample.write_file(directory, "demands", text),
    )
    return {time: sample.get_demands(step) for time, step in load_series(*files).steps.items()}


@pytest.mark.parametrize("label", LABELS)
@pytest.mark.parametrize(
    "table",
    [
        "src,dst,rate\na,b,1\na,c,2\n{0},,3",
        "src,dst,rate\na,b,1\na,c,2\na,{0},3\n{0},{0},3",
        "src,dst,rate\n{0},-,3\na,b,1\na,c,2",
        "no,src,dst,rate\n1,a,b,1\n2,a,c,2\n{0},,,3",
        "a,b,1\na,c,2\n{0},,3",
        ",b,c,{0}\na,1,2,3\n{0},1,2,3",
        ",b,c,{0}\na,1,2,3\n{0},1,2,3\n{0},1,2,3",
    ],
)
def test_total_is_not_parsed_as_demand(tmp_path, table, label):
    assert load_steps(tmp_path, table.format(label)) == {"": DEMANDS}


@pytest.mark.parametrize("label", LABELS)
@pytest.mark.parametrize(
    "table",
    [
        "time,src,dst,rate\n1,a,b,1\n1,a,c,2\n2,a,b,4\n{0},a,b,5\n{0},a,c,2",
        "time,src,dst,rate\n1,a,b,1\n1,a,c,2\n1,{0},,3\n2,a,b,4",
        "time,a->b,a->c,{0}\n1,1,2,3\n2,4,0,4\n{0},5,2,7",
        "time,{0},a->b,a->c\n{0},7,5,2\n1,3,1,2\n2,4,4,0",
    ],
)
def test_total_is_not_parsed_as_step(tmp_path, table, label):
    assert load_steps(tmp_path, table.format(label)) == {"1": DEMANDS, "2": [("a", "b", 4)]}


def test_flat_series_drops_total_rows(tmp_path, caplog):
    rows = "".join(f"{time},0,5,0,0\n" for time in ("Mon", "Tue", "Total", "Mean"))
    files = (
        sample.write_file(tmp_path, "links", "src,dst,bw\n0,1,9"),
        sample.write_file(tmp_path, "tm", rows),
    )
    assert list(load_series(*files).steps) == ["Mon", "Tue"]
    assert "left out the totals 'Total', 'Mean'" in caplog.text


def test_total_with_unknown_label_is_detected_by_sum(tmp_path):
    table = "time,a->b,a->c\n1,1,2\n2,4,0\nYhteensä,5,"
    assert list(load_steps(tmp_path, table + "2")) == ["1", "2"]
    assert list(load_steps(tmp_path, table + "3")) == ["1", "2", "Yhteensä"]


@pytest.mark.parametrize(
    "table",
    [
        "time,a->b\nMon,1\nTue,3\nWeek,4",
        "time,a->b\nMon,1\nTue,3\nKeskiarvo,2\nYhteensä,4",
        "time,src,dst,rate\nMon,a,b,1\nTue,a,b,3\nTue,a,c,0\nRazem,a,b,4",
    ],
)
def test_footer_containing_total_is_dropped(tmp_path, caplog, table):
    assert list(load_steps(tmp_path, table)) == ["Mon", "Tue"]
    assert "is the sum of the rows above" in caplog.text


@pytest.mark.parametrize("times", ["low average high", "min avg max", "normal peak", "total"])
def test_step_named_like_statistic_is_kept(tmp_path, times):
    table = "time,a->b\n" + "".join(f"{time},1\n" for time in times.split())
    assert list(load_steps(tmp_path, table)) == times.split()


@pytest.mark.parametrize(
    "rows",
    [
        "Total,,50",
        "Total,-,50",
        "Total,Total,50",
        "Total,50",
        "a,Total,50",
        ",Sum,50",
        "a Total,,50",
    ],
)
def test_total_is_not_parsed_as_link(tmp_path, caplog, rows):
    assert (
        sample.format_links(sample.load_from_text(tmp_path, LINKS + rows, default_capacity=1))
        == "a-b 10, a-c 40"
    )
    assert "of totals" in caplog.text


@pytest.mark.parametrize("name", ["Total", "Max", "All", "Sum"])
def test_node_named_like_total_is_kept(tmp_path, name):
    for demands in f"src,dst,rate\n{name},b,3", f",b\n{name},3", f"t,{name}->b\n1,3":
        problem = sample.load_from_text(tmp_path, f"{LINKS}{name},a,7", demands)
        assert sample.format_links(problem) == f"a-b 10, a-c 40, {name}-a 7"
        assert sample.get_demands(problem) == [(name, "b", 3)]
