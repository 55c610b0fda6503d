import functools
import json
import math
from pathlib import Path

import pytest

from tests.splitcore.cli.output_parsing import normalize_lines, read_csv_rows


@pytest.fixture
def bounds(splitcore):
    return functools.partial(splitcore, "bounds")


def test_k_and_p_print_closed_forms_as_fractions(bounds):
    printed = normalize_lines(bounds("-K 2 -p 3,4").out)
    assert printed[1:4] == [
        "p K ρ_K ρ_K^R C_K ρ_K^C",
        "3 2 1/2 = 0.5 1/4 = 0.25 3/2 = 1.5 3/8 = 0.375",
        "4 2 1/3 = 0.3333 1/5 = 0.2 2 1/3 = 0.3333",
    ]
    (row,) = json.loads(bounds("--paths 2 -p 4 --json").out)["per_demand"]
    assert (row["k"], row["max_loss"], row["max_throughput"]) == (2, 1 / 3, 2)


def test_network_delta_is_scaled_by_capacity(bounds):
    # One demand has two paths, and the largest capacity is 30 Mb/s.
    out = bounds("two-paths.json -p 4 -o bounds.json -o bounds.csv").out
    assert "4 10 Mb/s 10 Mb/s 10 Mb/s 0.223" in normalize_lines(out)
    data = json.loads(Path("bounds.json").read_text())
    assert (data["users"], data["links"], data["largest_capacity"]) == (1, 8, 30)
    assert data["total"][0]["delta_logarithmic"] == pytest.approx(math.log(5 / 4))
    (row,) = read_csv_rows("bounds.csv")
    assert (row["k"], row["demands"], float(row["delta_multipath"])) == ("2", "1", 10)


@pytest.mark.parametrize(
    ("options", "key"),
    [
        ("--relaxation multipath", "delta_multipath"),
        ("--relaxation convex", "delta_convex_strict"),
        ("--objective fair", "delta_logarithmic"),
    ],
)
def test_delta_equals_plan_guarantee(splitcore, options, key):
    problem = "leaf-spine:sources=2,spines=5 -p 3 --json"
    plan = json.loads(splitcore("plan", f"{problem} --method paper {options}").out)
    (total,) = json.loads(splitcore("bounds", problem).out)["total"]
    assert total[key] == pytest.approx(plan["guarantee"])


def test_rates_option_reports_rounding_loss(bounds):
    printed = normalize_lines(bounds("--rates 2G,3G -p 3,5 -o phi.csv").out)
    assert printed[2:] == ["3 1:2 4.5 Gb/s 500 Mb/s", "5 2:3 5 Gb/s 0"]
    rows = [(row["weights"], float(row["throughput_loss"])) for row in read_csv_rows("phi.csv")]
    assert rows == [("[1, 2]", 500), ("[2, 3]", 0)]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("-p 4", "give a network, or a number of paths"),
        ("-K 5000", "from 1 to 1,024"),
        ("-K 2 --demands uniform", "--demands needs a network"),
        ("two-paths.json --rates 1,2", "takes no network"),
        ("--rates 1,-2", "'-2' is negative"),
        ("-K 2 -o bounds.svg", "must end in .json or .csv"),
        ("two-paths.json --demands uniform:0", "no demand has both traffic and a path"),
    ],
)
def test_invalid_input_error_names_cause(bounds, arguments, cause):
    assert cause in bounds(arguments, status=2).err
