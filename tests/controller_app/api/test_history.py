"""The history through the API and `splitctl`."""

import json
import resource
import sqlite3
import time
from contextlib import closing

import pytest

from controller_app.api import health
from splitcore.cli import main as run_splitcore
from tests.controller_app.api.harness import SimulatedApi


def test_events_problems_and_loads_survive_restart(tmp_path, monkeypatch, capsys):
    api = SimulatedApi(tmp_path, "demands: [{src: 3, dst: 1, rate: 1.1}]")
    net, start = api.net, int(time.time()) // 60 * 60 - 600
    for offset, rate in (0, 4), (60, 8):
        net.offered[1, 2] = rate
        net.run_for(12)
        api.recorder.record_sample(start + offset)
        net.set_link(net.get_port(2, 101), False)
    net.offered.clear()
    net.switches[3].up[3] = False
    api.restart_controller()
    run_splitctl = api.make_cli(monkeypatch, capsys)

    output = run_splitctl("events", "--since", "1h")[1]
    assert "link: 2:1 - 101:2 is down" in output and "health: health is degraded; link" in output
    assert output.count("switch: 101 connected") == 2
    assert run_splitctl("events", "--until", "1h")[1] == "there is no event in that period\n"

    for offset, rate, link_count in (5, 4, 12), (65, 8, 10):
        problem = json.loads(run_splitctl("problem", "--at", str(start + offset))[1])
        rates = {(d["src"], d["dst"]): d["rate"] for d in problem["demands"] if d["rate"]}
        assert rates == {(1, 2): pytest.approx(rate, 0.02), (3, 1): 1.1}
        assert len(problem["links"]) == link_count
    status, output = run_splitctl("problem", "--at", "2d")
    assert status == 2 and "no sample" in output

    (tmp_path / "p.json").write_text(json.dumps(problem))
    (tmp_path / "s.csv").write_text(run_splitctl("series", "--since", "1h", "--step", "1m")[1])
    arguments = [str(tmp_path / "p.json"), "--demands", str(tmp_path / "s.csv"), "--json"]
    assert run_splitcore(["plan", *arguments]) == 0
    values = [step["value"] for step in json.loads(capsys.readouterr().out)["steps"]]
    assert values == pytest.approx([0.4, 0.8], 0.02)

    points = api.get_json("history/load?src=1&dst=2")["points"]
    assert [point["mean"] for point in points] == pytest.approx([4, 8], 0.02)
    assert [k["capacity"] for k in api.get_json("history/load?link=1:1")["points"]] == [10, 10]

    # Only the history knows these, as the ports have been down since before the restart.
    assert api.get_health() == ("degraded", {"link_down"})
    topology = api.get_json("topology")
    assert [k["id"] for k in topology["links"] if k["state"] == "down"] == ["2:1", "101:2"]
    assert [switch["id"] for switch in topology["switches"] if switch["edge"]] == [1, 2, 3]


def test_unusable_file_is_reported_and_loses_no_event(tmp_path):
    api = SimulatedApi(tmp_path)
    path = tmp_path / "c.history.sqlite"

    def record_and_get_warnings():
        api.recorder.record_sample(time.time())
        status = api.get_json("status")
        assert status["health"] == "ok"
        return "".join(status["warnings"])

    path.write_bytes(b"not a database" * 100)
    assert "is corrupt" in record_and_get_warnings()
    assert path.with_suffix(".sqlite.corrupt").read_bytes().startswith(b"not a database")

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))  # as on a full disk
    try:
        warnings = record_and_get_warnings()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "not being saved" in warnings and "corrupt" not in warnings
    assert record_and_get_warnings() == ""
    events = api.get_json("events?since=1h")["events"]
    assert sum(event["text"].startswith("101 connected") for event in events) == 1

    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA user_version = 2")
    content = path.read_bytes()
    assert "has format 2" in record_and_get_warnings()
    assert api.client.get("/api/v1/events?since=1h").status_code == 503
    assert len(api.get_json("events?last=3")["events"]) == 3
    assert path.read_bytes() == content


def test_history_can_be_turned_off(tmp_path):
    api = SimulatedApi(tmp_path, "history_days: 0")
    api.recorder.record_sample(time.time())
    assert "history_days is 0" in api.get_json("problem?at=1h")["error"]
    assert not list(tmp_path.glob("*.sqlite")) and not api.get_json("status")["warnings"]


def test_health_event_names_a_limited_number_of_causes(tmp_path, monkeypatch):
    causes = [{"code": "link_one_way", "text": f"cause {n}"} for n in range(1500)]
    monkeypatch.setattr(health, "build_causes", lambda *_: causes)
    api = SimulatedApi(tmp_path)
    api.recorder.record_sample(time.time())
    api.net.run_for(0.1)
    assert any(text.endswith("; cause 9; and 1,490 more") for text in api.net.get_event_texts())
