"""Files of several tables, in text and in workbooks."""

import datetime
import io
import zipfile

import openpyxl
import pytest

from splitcore import InputError, load_problem, load_series
from splitcore.text import limits
from tests.splitcore.io import sample

LINKS, DEMANDS = "src,dst,capacity\na,b,40\nb,d,40\n", "src,dst,rate\na,d,32\n"
ARCS = [("a", "b", 40), ("b", "a", 40), ("b", "d", 40), ("d", "b", 40)]
ROWS = [["src", "dst", "capacity"], ["a", "b", 40], ["b", "d", 40]]


def make_workbook(change=None, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    if change:
        change(book)
    book.save(data := io.BytesIO())
    return data.getvalue()


@pytest.mark.parametrize(
    "text",
    [
        LINKS + DEMANDS,
        DEMANDS + "\n" + LINKS,
        f"Demands\n{DEMANDS}\nLinks\n{LINKS}".replace(",", " "),
        f"[links]\n{LINKS}\n[nodes]\nname,x,y\na,1,2\n\n[demands]\n{DEMANDS}",
        f"Nodes\nname,x,y\na,1,2\n\n{DEMANDS}\n{LINKS}",
        f"# demands\n{DEMANDS}# links\n{LINKS}".replace("rate", "bw").replace("capacity", "bw"),
        f"{LINKS}\nTraffic (Gb/s)\n,a,d\na,,0.032\n",
        f"Links in Gb/s\n{LINKS.replace('40', '0.04')}\n{DEMANDS}",
        f"Everything in kb/s\n{LINKS}\n{DEMANDS}".replace("40", "40000").replace("32", "32000"),
        f"Unit,kb/s\n{LINKS}\n{DEMANDS}".replace("40", "40000").replace("32", "32000"),
        f"The traffic matrix of May\n{DEMANDS}\nAll our links\n{LINKS}".replace(
            "rate", "bw"
        ).replace("capacity", "bw"),
        make_workbook(Sheet1=[["from", "to", "demand"], ["a", "d", 32]], Sheet2=ROWS),
        make_workbook(
            Notes=[["Planning, 2024"]], Links=ROWS, Traffic=[[None, "a", "d"], ["a", None, 32]]
        ),
        make_workbook(All=[*ROWS, [], ["Demands"], ["src", "dst", "rate"], ["a", "d", 32]]),
        make_workbook(Links=ROWS, **{"Demands (kbps)": [["src", "dst", "bw"], ["a", "d", 32000]]}),
    ],
    ids=range(15),
)
def test_links_and_demands_load_from_separate_tables(tmp_path, text):
    problem = sample.load_from_text(tmp_path, text, None)
    assert (sample.get_arcs(problem), sample.get_demands(problem)) == (ARCS, [("a", "d", 32)])
    assert sample.load_from_text(tmp_path, LINKS, text) == problem


@pytest.mark.parametrize(
    ("text", "expected_error"),
    [
        (f"left,right,size\na,b,40\n\n{DEMANDS}", "this table looks like demands"),
        (f"no,kind,left,right,size\n1,fibre,a,b,40\n{DEMANDS}", "this table looks like demands"),
        (f"left,right,size\na,b,40\n\nDemands\n{DEMANDS}", "none of its tables .* holds the links"),
        (f"left,right\na,b\n\nDemands\n{DEMANDS}", "this table looks like demands"),
        (f"{LINKS}\nfrom,to,speed\nd,e,1", r"several tables .*\(line 1, line 5\); keep one"),
        (
            make_workbook(Now=ROWS, Later=ROWS),
            r"sheet Now, sheet Later\); choose one, as in \S+:Now",
        ),
        (make_workbook(), "the workbook is empty"),
        (make_workbook(Links=[*ROWS, ["d", "e", "=1+1"]]), "cell C4 has no saved result"),
        (
            make_workbook(Links=[*ROWS, [], ["d", "e", "fast"]]),
            "sheet Links, line 5: capacity: 'fast'",
        ),
        (make_workbook(Links=ROWS)[:-40], "damaged"),
    ],
    ids=range(10),
)
def test_ambiguous_or_invalid_multi_table_file_raises(tmp_path, text, expected_error):
    with pytest.raises(InputError, match=expected_error):
        sample.load_from_text(tmp_path, text, default_capacity=1)


@pytest.mark.parametrize(
    "preamble",
    [
        "Traffic from source to destination in kb/s",
        "Node to node traffic (kb/s)",
        "Report,Weekly,Core\nDate,2024,May\nUnit,kb/s",
    ],
)
def test_preamble_is_not_parsed_as_table(tmp_path, preamble):
    for table in LINKS, LINKS.replace("capacity", "rate"):
        links = sample.load_from_text(tmp_path, f"{preamble}\n{table}").links
        assert [link.capacity for link in links] == [0.04, 0.04]
    assert sample.get_demands(sample.load_from_text(tmp_path, LINKS, f"{preamble}\n{DEMANDS}")) == [
        ("a", "d", 0.032)
    ]


def test_sheet_is_selected_by_name_and_hidden_sheets_are_skipped(tmp_path):
    def hide_sheet(book):
        book["Old"].sheet_state = "hidden"

    path = sample.write_file(
        tmp_path, "book.xlsx", make_workbook(hide_sheet, Old=ROWS[:2], Now=ROWS)
    )
    assert len(load_problem(path, "uniform").links) == 2
    assert len(load_problem(f"{path}:old", "uniform").links) == 1
    with pytest.raises(InputError, match=r"no sheet is called 'Later'; it has .*'Now'"):
        load_problem(f"{path}:Later", "uniform")


def test_cell_types_and_number_formats_are_applied(tmp_path):
    def show_unit(book):
        book["Demands"]["D4"].number_format = '0.0 "Gb/s"'

    day = datetime.datetime(2024, 3, 1)
    rows = [[day, "a", "b", 1.234], [day, "b", "a", "2,5"], [day, "a", "d", 3]]
    data = make_workbook(show_unit, Links=ROWS, Demands=[["date", "src", "dst", "rate"], *rows])
    step = load_series(sample.write_file(tmp_path, "book.xlsx", data)).steps["2024-03-01"]
    assert sample.get_demands(step) == [("a", "b", 1.234), ("a", "d", 3000), ("b", "a", 2.5)]


def test_archive_over_unpacked_size_limit_is_rejected(tmp_path, monkeypatch):
    with zipfile.ZipFile(
        data := io.BytesIO(make_workbook(Links=ROWS)), "a", zipfile.ZIP_DEFLATED
    ) as z:
        z.writestr("padding.xml", " " * 200_000)
    monkeypatch.setattr(limits, "FILE_BYTES", 100_000)
    with pytest.raises(InputError, match="too many bytes once unpacked"):
        sample.load_from_text(tmp_path, data.getvalue())
