"""The solver tutorial's commands run, and their documented output matches the actual output."""

import json
import re
import sys
from pathlib import Path
from xml.etree import ElementTree

from tests.commands import assert_command_output

ROOT = Path(__file__).parents[2]
TUTORIAL = ROOT / "docs/tutorials/plan-a-network.md"
# A file's name ends the sentence before its block, and a command's output follows it directly.
FILE = re.compile(r"`([\w.]+)`:\n\n```csv\n([^`]*)```")
COMMAND = re.compile(r"```(?:console|sh)\n([^`]*)```(?:\n\n```text\n([^`]*)```)?")


def test_tutorial_output_and_files_match_docs(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    monkeypatch.chdir(tmp_path)
    page = TUTORIAL.read_text()
    for name, content in FILE.findall(page):
        (tmp_path / name).write_text(content)
    steps = COMMAND.findall(page)
    assert sum(bool(expected) for _, expected in steps) == page.count("```text")
    for command, expected in steps:
        assert_command_output(command, expected)
    assert json.loads((tmp_path / "plan.json").read_text())["optimal"]
    assert ElementTree.parse(tmp_path / "loads.svg").getroot().tag.endswith("svg")
