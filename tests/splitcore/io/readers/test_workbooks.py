"""Workbook cells are parsed as they are displayed."""

import pytest
from openpyxl.styles import Font

from splitcore import InputError
from tests.splitcore.io import sample
from tests.splitcore.io.readers.test_table_splitter import make_workbook

HEADER = ["src", "dst", "capacity"]
ROWS = [HEADER, ["a", "b", 10], ["b", "c", 40], ["a", "c", 100]]


def make_formatted_workbook(rows, formats=(), merged=(), change=None):
    def apply_formatting(excel_workbook):
        sheet = excel_workbook["Data"]
        for cell, number_format in dict(formats).items():
            sheet[cell].number_format = number_format
        for cells in merged:
            sheet.merge_cells(cells)
        if change:
            change(sheet)

    return make_workbook(apply_formatting, Data=rows)


def load_link_summary(directory, *arguments, **options):
    return sample.format_links(
        sample.load_from_text(directory, make_formatted_workbook(*arguments, **options))
    )


@pytest.mark.parametrize(
    ("value", "number_format", "capacity"),
    [
        (10, '0"G"', 10_000),
        (10, r"0\G", 10_000),
        (10, r"0\ \G\b\p\s", 10_000),
        (10, 'General" GbE"', 10_000),
        (10, '"Gb/s "0', 10_000),
        (10, "#,##0 [$Gbps]", 10_000),
        (10, r"[$Gbps-409]\ #,##0", 10_000),
        (10, '[Blue]0.0 "Gb/s";[Red]-0.0 "Gb/s"', 10_000),
        (10, '_(* #,##0_)"Gb/s";_(* (#,##0);_(* "-"_);_(@_)', 10_000),
        (0, '_(* #,##0_)"Gb/s";_(* (#,##0);_(* "-"_);_(@_)', 0),
        ("10", '@" Gb/s"', 10_000),
        ("10", '0"G"', 10_000),
        ("10G", '0 "Mb/s"', 10_000),
        (64, '0"k"', 0.064),
        (2.5, '0"G"', 2_500),
        (2_500, '0.0,"G"', 2_500),
        (2.5e9, '0.0,,," Gb/s"', 2_500),
        (2.5e9, "#,##0,,", 2_500),
        (2.5e9, '0,,.0"M"', 2_500),
        (2.5e9, '[>=1000000000]0.0,,,"G";[>=1000000]0,,"M";0" b/s"', 2_500),
        (1e8, '[>=1000000000]0.0,,,"G";[>=1000000]0,,"M";0" b/s"', 100),
        (9_600, '[>=1000000000]0.0,,,"G";[>=1000000]0,,"M";0" b/s"', 0.0096),
        (2, '[=1]"10G";[=2]"40G"', 40_000),
        (10, '0 "Mbyte/s"', 80),
        (1_234.5, "#,##0.00", 1_234.5),
        (1_234.5, "0.00E+00", 1_234.5),
        (2.5, "# ?/?", 2.5),
        (10, "0_);(0)", 10),
        (10, ";;;", 10),
    ],
)
def test_number_format_sets_scale_and_unit(tmp_path, value, number_format, capacity):
    data = make_formatted_workbook([HEADER, ["a", "b", value]], {"C2": number_format})
    assert sample.load_from_text(tmp_path, data).links[0].capacity == pytest.approx(capacity)


@pytest.mark.parametrize(
    ("unit", "value", "number_format"),
    [("Mb/s", 1e4, '0,"k"'), ("kb/s", 1e7, '0,,"M"'), ("b/s", 1e10, '0,,,"G"')],
)
def test_scale_suffix_with_declared_unit_keeps_value(tmp_path, unit, value, number_format):
    rows = [["src", "dst", f"capacity ({unit})"], ["a", "b", value]]
    assert load_link_summary(tmp_path, rows, {"C2": number_format}) == "a-b 10000"


@pytest.mark.parametrize(
    ("number_format", "displayed_text"),
    [('0 "pps"', "10 pps"), ('0"x100G"', "10x100G"), ("0%", "1000%"), ('0 "GB/s"', "GB/s")],
)
def test_non_rate_number_format_is_rejected(tmp_path, number_format, displayed_text):
    with pytest.raises(InputError, match=f"line 2: capacity: .*{displayed_text}"):
        load_link_summary(tmp_path, ROWS, {"C2": number_format})


@pytest.mark.parametrize(
    "number_format", ['0 "km"', '0.0" ms"', '"$"#,##0', "#,##0 [$€-407]", '0 "EUR"']
)
def test_cost_format_may_include_unit(tmp_path, number_format):
    data = make_formatted_workbook([[*HEADER, "cost"], ["a", "b", 1, 7]], {"D2": number_format})
    assert sample.load_from_text(tmp_path, data).links[0].cost == 7


def test_mixed_cost_units_are_rejected(tmp_path):
    with pytest.raises(InputError, match="cost: '7 km' is not a number"):
        sample.load_from_text(tmp_path, "src,dst,bw,cost\na,b,1,7 km\nb,c,1,500 m")


def test_node_name_uses_number_format(tmp_path):
    assert (
        load_link_summary(tmp_path, [HEADER, [1, 7, 10]], {"A2": '"sw"0', "B2": "000"})
        == "sw1-007 10"
    )


@pytest.mark.parametrize(
    ("rows", "merged", "expected"),
    [
        ([HEADER, ["a", "b", 10], ["c", "d", None]], ["C2:C3"], "a-b 10, c-d 10"),
        ([HEADER, ["a", "b", 10], ["c", None, 5]], ["B2:B3"], "a-b 10, c-b 5"),
        ([HEADER, ["a", "b", 10], [], ["b", "c", 5]], ["A2:A3", "B2:B3", "C2:C3"], "a-b 10, b-c 5"),
        ([["Links (Gb/s)"], [], HEADER, ["a", "b", 1]], ["A1:C2"], "a-b 1000"),
        ([HEADER, ["a", "b", 10]], ["C1:D1", "C2:D2"], "a-b 10"),
        ([HEADER, [None, None, "Gbps"], ["a", "b", 1]], ["A1:A2", "B1:B2"], "a-b 1000"),
        (
            [
                ["Source", None, "Target", None, "Speed"],
                ["Device", "Port", "Device", "Port"],
                ["a", "e1", "b", "e2", 10],
            ],
            ["A1:B1", "C1:D1", "E1:E2"],
            "a-b 10",
        ),
        (
            [
                ["Source", None, "Target", None, "Link"],
                ["Device", "Port", "Device", "Port", "Speed"],
                ["a", "e1", "b", "e2", 10],
            ],
            ["A1:B1", "C1:D1"],
            "a-b 10",
        ),
        ([*ROWS[:3], ["Total", None, 50]], ["A4:B4"], "a-b 10, b-c 40"),
    ],
)
def test_merged_cell_applies_to_all_rows(tmp_path, rows, merged, expected):
    assert load_link_summary(tmp_path, rows, merged=merged) == expected


def test_merged_rate_applies_to_all_columns(tmp_path):
    matrix = make_formatted_workbook(
        [[None, "a", "b", "c"], ["a", None, 5], ["b", 1]], merged=["C2:D2"]
    )
    problem = sample.load_from_text(tmp_path, make_formatted_workbook(ROWS), matrix)
    assert sample.get_demands(problem) == [("a", "b", 5), ("a", "c", 5), ("b", "a", 1)]


def test_oversized_merged_range_is_rejected(tmp_path, monkeypatch):
    monkeypatch.setattr("splitcore.text.limits.ROWS", 100)
    with pytest.raises(InputError, match="too many cells"):
        load_link_summary(tmp_path, ROWS, change=lambda sheet: sheet.merged_cells.add("C2:XFD4"))


def test_hidden_rows_and_columns_are_excluded_with_note(tmp_path, caplog):
    def hide_cells(sheet):
        sheet.row_dimensions[3].hidden = True
        sheet.column_dimensions["D"].hidden = True

    rows = [[*HEADER, "capacity"], *([*row, 1] for row in ROWS[1:])]
    assert load_link_summary(tmp_path, rows, change=hide_cells) == "a-b 10, a-c 100"
    assert "left out hidden rows: 3" in caplog.text
    assert "left out hidden columns: 'capacity'" in caplog.text


def test_strikethrough_cells_are_excluded_with_note(tmp_path, caplog):
    def strike_cells(sheet):
        for cell in "A3", "B3", "C4":
            sheet[cell].font = Font(strike=True)

    problem = sample.load_from_text(
        tmp_path, make_formatted_workbook(ROWS, change=strike_cells), default_capacity=1
    )
    assert sample.format_links(problem) == "a-b 10, a-c 1"
    assert "struck through, at A3, C4" in caplog.text
