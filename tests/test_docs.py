"""The documentation's examples run, and its links resolve."""

import re
import shutil
import sys
from pathlib import Path

import pytest

from controller_app.config.configuration import load_settings
from tests.commands import assert_command_output, run_command_line
from tests.worker_processes import forked_workers  # noqa: F401

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```", re.M | re.S)
# On these pages, a text block directly after an sh block is its exact output.
EXACT_OUTPUT_PAGES = "choosing-p.md", "command-line.md"
COMMAND_AND_OUTPUT = re.compile(r"```(?:console|sh)\n([^`]*)```\n\n```text\n([^`]*)```")


def extract_code_blocks(page, language):
    return [code for kind, code in FENCE.findall(page.read_text()) if kind == language]


def extract_commands(page):
    lines = "".join(extract_code_blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [line for line in lines if line.startswith("splitcore ")]


def parametrize_pages(pages):
    return pytest.mark.parametrize("page", list(pages), ids=lambda page: page.name)


@pytest.fixture
def beside_examples(tmp_path, monkeypatch, forked_workers):  # noqa: F811
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")


@parametrize_pages(page for page in PAGES if extract_code_blocks(page, "python"))
def test_python_examples_run(page, beside_examples):
    program = "\n".join(extract_code_blocks(page, "python"))
    exec(compile(program, page.name, "exec"), {"__name__": "__main__"})


@parametrize_pages(filter(extract_commands, PAGES))
def test_shell_examples_run(page, beside_examples):
    outputs = {}
    if page.name in EXACT_OUTPUT_PAGES:
        text = page.read_text().replace("\\\n", " ")
        outputs = {line.strip(): output for line, output in COMMAND_AND_OUTPUT.findall(text)}
        assert outputs and outputs.keys() <= set(extract_commands(page))
    for command in extract_commands(page):
        if command in outputs:
            assert_command_output(command, outputs[command])
        else:
            result = run_command_line(command)
            assert result.returncode == 0, f"{command}\n{result.stderr}"


def test_example_configurations_load(tmp_path):
    (documented,) = extract_code_blocks(ROOT / "docs/reference/configuration.md", "yaml")
    (tmp_path / "shown.yaml").write_text(documented)
    for file in tmp_path / "shown.yaml", ROOT / "examples/controller.yaml":
        assert load_settings(file).demands == {(1, 2): 12}


def extract_anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", page.read_text()), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@parametrize_pages(PAGES)
def test_links_resolve(page):
    for target in re.findall(r"\]\((?!https?:)([^)\s]+)\)", FENCE.sub("", page.read_text())):
        name, _, anchor = target.partition("#")
        file = page.parent / name if name else page
        assert file.exists(), target
        assert not anchor or anchor in extract_anchors(file), target


def test_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in readme] == []
