"""The live tutorials, followed from their pages: the files, the commands and the output shown.

A `text` block holds output of the `console` block before it. Each of its lines must be among the
real ones, with any spacing, and `...` stands for anything.
"""

import json
import os
import re
import shlex
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

from mininet_scenarios.errors import LabError
from mininet_scenarios.network import sandbox
from mininet_scenarios.network.waiting import wait_until
from tests.mininet_scenarios.scenarios.test_flow_completion import read_flow_rows
from tests.test_docs import FENCE, ROOT, extract_code_blocks

pytestmark = pytest.mark.live

PROMPT = "mininet> "
PINGS = re.compile(r"(\d+) packets transmitted, (\d+) received")
MEASURED_SHARE = re.compile(r"% +[\d.]+% +([\d.]+)%")  # after the planned and realised ones
MAX_LOST_PINGS = 5  # 0.5 s of pings, for a busy machine. A probe timeout would take 2 s.


@dataclass
class TutorialStep:
    commands: list[str]
    expected_output: str = ""


def parse_steps(page):
    parsed = []
    for kind, code in FENCE.findall(page.read_text()):
        if kind == "console":
            parsed.append(TutorialStep(code.replace("\\\n", " ").splitlines()))
        elif kind == "text" and parsed:
            parsed[-1].expected_output += code
    return parsed


def find_missing_lines(expected, output):
    """Return the lines of `expected` that are not in `output`."""
    printed = [" ".join(line.split()) for line in output.splitlines()]

    def is_printed(line):
        pattern = ".*".join(map(re.escape, " ".join(line.split()).split("...")))
        return any(re.fullmatch(pattern, printed_line) for printed_line in printed)

    return [line for line in expected.splitlines() if line and not is_printed(line)]


def wait_for_output(expected, read):
    """Poll `read` until its output contains the lines of `expected`."""
    output = ""

    def has_expected_output():
        nonlocal output
        output = read()
        return not find_missing_lines(expected, output)

    try:
        wait_until(has_expected_output, "the output on the page")
    except LabError:
        pytest.fail(f"{find_missing_lines(expected, output)} is not in:\n{output}")


def split_command(command):
    return shlex.split(command.removeprefix("sudo "))  # A live test is root already.


def run_command(command):
    process = subprocess.run(split_command(command), capture_output=True, text=True)
    assert process.returncode == 0, f"{command}\n{process.stdout}{process.stderr}"
    return process.stdout


class BackgroundTerminal:
    """A command that keeps running, until the sandbox ends at the latest."""

    def __init__(self, command, log):
        self._log = Path(log)
        with self._log.open("w") as file:
            self.process = subprocess.Popen(
                split_command(command), stdin=subprocess.PIPE, stdout=file, stderr=file, text=True
            )

    def read_output(self):
        return self._log.read_text()

    def wait_for_prompt(self, count=1):
        wait_until(
            lambda: self.read_output().count(PROMPT) >= count or self.process.poll() is not None,
            "Mininet's prompt",
            timeout=60,
        )

    def send_line(self, line):
        """Type a line at Mininet's prompt, and return its output."""
        before = self.read_output()
        assert self.process.poll() is None, before
        print(line.removeprefix(PROMPT), file=self.process.stdin, flush=True)
        self.wait_for_prompt(before.count(PROMPT) + 1)
        return self.read_output().removeprefix(before).removesuffix(PROMPT)


@pytest.fixture
def clone(monkeypatch):
    """Work in what looks like a fresh clone, which is also the home directory."""
    # This fails outside a sandbox, where `mn` must never run: after an error it kills by name.
    home = sandbox.get_directory() / "clone"
    home.mkdir()
    (home / ".venv").symlink_to(sys.prefix)
    (home / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(home)
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.delenv("XDG_STATE_HOME", raising=False)


def wait_for_ping_replies():
    def count_replies():
        log = Path("ping.log")
        return log.read_text().count("bytes from") if log.exists() else 0

    expected_count = count_replies() + 3
    wait_until(lambda: count_replies() >= expected_count, "more replies to the pings")


def test_controller_tutorial_matches_documented_output(clone):
    page = ROOT / "docs/tutorials/run-the-controller.md"
    (topology,) = extract_code_blocks(page, "python")
    Path("three_ways.py").write_text(topology)
    start, network, ping, status, demand, send, measure, stop, *steps = parse_steps(page)
    cut, replan, restore, restored, summary, end = steps

    controller = BackgroundTerminal(*start.commands, "controller.log")
    wait_for_output(start.expected_output, controller.read_output)
    # Mininet.init would change limits of the whole machine, which no sandbox contains.
    Path("contained.py").write_text("from mininet.net import Mininet\nMininet.inited = True\n")
    mininet = BackgroundTerminal(f"{network.commands[0]} --custom contained.py", "mininet.log")
    mininet.wait_for_prompt()

    def execute_command(command):
        return mininet.send_line(command) if command.startswith(PROMPT) else run_command(command)

    def run_step(step):
        *changes, query = step.commands
        for command in changes:
            execute_command(command)
        wait_for_output(step.expected_output, lambda: execute_command(query))

    for step in ping, status, demand, send:
        run_step(step)

    def has_split_traffic():
        # The tolerance is four standard deviations for 100 flows, and excludes an unused path.
        shares = [float(share) for share in MEASURED_SHARE.findall(run_command(*measure.commands))]
        return shares == pytest.approx([25, 50, 25], abs=20)

    wait_until(has_split_traffic, "the measured shares", 60, 0.5)
    run_step(TutorialStep(measure.commands, re.sub(r"(?m)\S+%$", "...", measure.expected_output)))
    run_step(stop)
    for command in cut.commands:
        execute_command(command)
        wait_for_ping_replies()
    for step in replan, restore, restored:
        run_step(step)
    wait_for_ping_replies()

    printed = "".join(map(execute_command, summary.commands))
    assert PINGS.match(summary.expected_output)
    counts = PINGS.search(printed)
    assert counts, printed
    assert int(counts[1]) - int(counts[2]) <= MAX_LOST_PINGS, printed
    run_step(end)
    assert mininet.process.wait() == 0, mininet.read_output()
    assert "Traceback" not in controller.read_output()


@pytest.mark.measures
def test_algorithm_tutorial_gives_all_methods_same_flows_and_saves_each_trial(clone):
    page = ROOT / "docs/tutorials/compare-your-algorithm.md"
    copy, lab = parse_steps(page)
    run_command(*copy.commands)
    old, new = (line[1:] for line in extract_code_blocks(page, "diff")[0].splitlines())
    source = Path("mine.py").read_text()
    assert old in source
    Path("mine.py").write_text(source.replace(old, new))

    command = [*split_command(*lab.commands), "--duration=1.5", "--repeat=1", "--shrink=200"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as process:
        assert any("[1/4]" in line for line in process.stderr)
        wait_until(Path("results/flows.csv").exists)
        partial_result = json.loads(Path("results/result.json").read_text())
        printed, errors = process.communicate()
    assert process.returncode == 0, printed + errors
    assert not find_missing_lines(lab.expected_output, printed), printed
    assert set(re.findall(r"`results/(.*?)`", page.read_text())) <= set(os.listdir("results"))

    result = json.loads(Path("results/result.json").read_text())
    ecmp, _, best, mine = result["trials"]
    assert (partial_result["complete"], result["complete"]) == (False, True)
    assert partial_result["trials"] == [ecmp]
    assert (ecmp["changes"], ecmp["stretch"]) == (0, pytest.approx(1))
    # A third of a leaf's 0.7 * 7 Mb/s on its link of 1 Mb/s. Slots of 6:5:5 would give 1.84.
    assert ecmp["peak"] == pytest.approx(0.7 * 7 / 3, rel=0.01)
    sent = {method: [] for method in ("ecmp", "wcmp", "best", "mine")}
    for flow in read_flow_rows(Path("results")):
        sent[flow["method"]].append([flow[key] for key in ("src", "dst", "port", "start", "size")])
    assert sent["ecmp"] == sent["wcmp"] == sent["best"] == sent["mine"]
    assert {src for src, *_ in sent["mine"]} == {f"h{number}" for number in range(1, 7)}
    assert (best["unfinished"], mine["unfinished"], mine["flows"]) == (0, 0, len(sent["mine"]))
