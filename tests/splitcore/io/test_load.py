"""Every format and encoding loads the same problem, and invalid files raise InputError."""

import random
import subprocess
import sys
import unicodedata

import pytest

from splitcore import solve
from splitcore.errors import InputError
from splitcore.io.load import load_problem, load_series
from splitcore.text import limits
from tests.splitcore.io import sample
from tests.splitcore.io.mutations import mutate_text

ENCODERS = {
    "plain": lambda text: text.encode(),
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "empty lines": lambda text: ("\n\n" + text.replace("\n", "\n\n")).encode(),
    "no last line end": lambda text: text.rstrip().encode(),
}


@pytest.mark.parametrize("form", ENCODERS)
@pytest.mark.parametrize("name", sample.LOAD_ARGUMENTS)
def test_all_formats_and_encodings_load_same_problem(tmp_path, name, form):
    sample.assert_matches_sample(
        sample.load_variant(tmp_path, name, ENCODERS[form](sample.read_sample(name)))
    )


@pytest.mark.parametrize("name", sample.LOAD_ARGUMENTS)
def test_all_formats_give_same_plan(tmp_path, name):
    plan = solve(
        sample.load_variant(tmp_path, name, sample.read_sample(name)), method="paper", p=1000
    )
    assert plan.bound == pytest.approx(1234.5 / (2500 + 622.08))


@pytest.mark.parametrize(
    "name", [name for name, use in sample.LOAD_ARGUMENTS.items() if use[0] == "{}"]
)
def test_format_is_detected_without_extension(tmp_path, name):
    path = sample.write_file(tmp_path, "network", sample.read_sample(name))
    sample.assert_matches_sample(load_problem(path, sample.SAMPLES_DIRECTORY / "demands.csv"))


@pytest.mark.parametrize("name", ["problem.json", "problem.yaml", "sndlib.txt", "sndlib.xml"])
def test_problem_file_is_accepted_as_demands_source(name):
    sample.assert_matches_sample(
        load_problem(sample.SAMPLES_DIRECTORY / "zoo.gml", sample.SAMPLES_DIRECTORY / name)
    )


def test_node_names_are_unicode_normalized(tmp_path):
    decomposed = unicodedata.normalize("NFD", sample.read_sample("demands.csv"))
    sample.assert_matches_sample(sample.load_variant(tmp_path, "demands.csv", decomposed))


def test_scale_multiplies_only_demands():
    problem = load_problem(sample.SAMPLES_DIRECTORY / "problem.json", scale=2)
    assert sample.get_demands(problem) == [(a, b, 2 * rate) for a, b, rate in sample.DEMANDS]
    assert sample.get_arcs(problem) == sample.ARCS


def test_scale_on_elastic_demands_logs_note(caplog):
    load_problem("fat-tree:4", "uniform", scale=2)
    assert not caplog.text
    load_problem("fat-tree:4", scale=2)
    assert "--scale changes nothing" in caplog.text


def test_missing_demands_error_suggests_sibling_file():
    with pytest.raises(InputError, match=r"give --demands \S*repetita\.demands, or generate"):
        load_problem(sample.SAMPLES_DIRECTORY / "repetita.graph")


def test_load_problem_on_series_requires_at():
    files = sample.SAMPLES_DIRECTORY / "links.csv", sample.SAMPLES_DIRECTORY / "series.csv"
    assert list(load_series(*files).steps) == ["2024-03-01 12:00", "2024-03-02 12:00"]
    sample.assert_matches_sample(load_problem(*files, at="2024-03-01 12:00"))
    with pytest.raises(InputError, match="choose one with --at"):
        load_problem(*files)
    with pytest.raises(InputError, match="none is 'noon'"):
        load_problem(*files, at="noon")


@pytest.mark.parametrize(
    ("source", "demands", "expected_error"),
    [
        ("nowhere.json", None, "nowhere.json: cannot read it: No such file"),
        ("leafspine:4x2", None, "did you mean 'leaf-spine'"),
        ("fat-tree:4", "gravty", "did you mean 'gravity'"),
        (sample.SAMPLES_DIRECTORY, None, "Is a directory"),
        (sample.SAMPLES_DIRECTORY / "repetita.demands", None, "this with --demands"),
        ("fat-tree:4", sample.SAMPLES_DIRECTORY / "zoo.gml", "no demands in it"),
    ],
)
def test_invalid_source_raises(source, demands, expected_error):
    with pytest.raises(InputError, match=expected_error):
        load_problem(source, demands)


@pytest.mark.parametrize("name", sample.LOAD_ARGUMENTS)
@pytest.mark.parametrize("limit", ["NODES", "LINKS", "DEMANDS", "FILE_BYTES"])
def test_input_over_limit_is_rejected(tmp_path, monkeypatch, name, limit):
    monkeypatch.setattr(limits, limit, 2)
    assert "the limit is" in sample.get_load_error(tmp_path, name, sample.read_sample(name))


@pytest.mark.parametrize("header", ["src,dst,rate", "time,src,dst,rate", "# no header"])
def test_demand_limit_is_checked_before_parsing(tmp_path, monkeypatch, header):
    monkeypatch.setattr(limits, "DEMANDS", 2)
    row = "0," * header.startswith("time") + "Bern,Basel,oops\n"
    assert "too many demands" in sample.get_load_error(
        tmp_path, "demands.csv", f"{header}\n{row * 3}"
    )
    assert "'oops'" in sample.get_load_error(tmp_path, "demands.csv", f"{header}\n{row * 2}")


def test_csv_load_imports_no_unneeded_parsers():
    files = [str(sample.SAMPLES_DIRECTORY / name) for name in ("links.csv", "demands.csv")]
    program = f"import sys, splitcore; splitcore.load_problem(*{files}); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "csv" in loaded
    assert not {"numpy", "openpyxl", "pandas", "networkx", "yaml", "defusedxml"} & set(loaded)


@pytest.mark.parametrize("name", sample.LOAD_ARGUMENTS)
def test_mutated_file_loads_or_raises_with_file_name(tmp_path, name):
    rng, outcomes = random.Random(name), set()
    for _ in range(60):
        try:
            sample.load_variant(tmp_path, name, mutate_text(sample.read_sample(name), rng))
            outcomes.add("loaded")
        except InputError as error:
            assert str(error).startswith((str(tmp_path), str(sample.SAMPLES_DIRECTORY)))
            outcomes.add("refused")
    assert outcomes == {"loaded", "refused"}
