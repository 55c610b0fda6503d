import shutil
from pathlib import Path

import pytest

from splitcore.cli import main


@pytest.fixture
def splitcore(tmp_path, monkeypatch, capsys):
    """Run a subcommand beside a copy of the examples, and return what it printed."""
    shutil.copytree(Path(__file__).parents[3] / "examples", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)

    def run_subcommand(command, arguments, status=0):
        assert main([command, *arguments.split()]) == status
        return capsys.readouterr()

    return run_subcommand
