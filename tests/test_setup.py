"""Interpreter selection in `scripts/setup`, with a PATH that has no package manager."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.fixture
def checkout(tmp_path):
    for name in "scripts", "bin", ".venv":
        (tmp_path / name).mkdir()
    for name in "scripts/setup", ".python-version":
        shutil.copy(ROOT / name, tmp_path / name)
    for name in "bash", "dirname", "cut", "rm", "mktemp":
        (tmp_path / "bin" / name).symlink_to(shutil.which(name))
    return tmp_path


def run_setup(checkout):
    environment = {"PATH": str(checkout / "bin"), "HOME": str(checkout)}
    return subprocess.run(
        [checkout / "scripts/setup"], env=environment, capture_output=True, text=True
    )


def test_missing_interpreter_fails_with_two_lines(checkout):
    result = run_setup(checkout)
    assert result.returncode == 1
    assert len(result.stderr.splitlines()) == 2
    assert "uv python install" in result.stderr
    assert (checkout / ".venv").exists()


def test_finds_interpreter_outside_path_and_removes_stale_venv(checkout):
    version = f"{sys.version_info.major}.{sys.version_info.minor}"
    (checkout / ".python-version").write_text(version)
    interpreter = checkout / f".pyenv/versions/{version}.0/bin/python{version}"
    interpreter.parent.mkdir(parents=True)
    interpreter.symlink_to(Path(sys.executable).resolve())
    assert "these Debian packages" in run_setup(checkout).stderr
    assert not (checkout / ".venv").exists()
