"""The systemd unit and the Prometheus alerts in examples/, checked by those programs' own tools."""

import json
import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from tests.controller_app.api.test_api import api  # noqa: F401

ROOT = Path(__file__).parents[2]
UNIT = (ROOT / "examples/splitctl.service").read_text()
ALERTS = ROOT / "examples/alerts.yaml"
PAGE = (ROOT / "docs/guides/service.md").read_text()
RULES = {rule["alert"]: rule for rule in yaml.safe_load(ALERTS.read_text())["groups"][0]["rules"]}
BIN_DIRECTORY = Path(sys.executable).parent

# Each series has a value for each minute: "0x30" is 0 for half an hour.
HEALTHY = {
    'up{job="splitctl"}': "1x30",
    'splitcore_role{role="single"}': "1x30",
    'splitcore_role{role="standby"}': "0x30",
    "splitcore_plan_confirmed{}": "1x30",
    'splitcore_health{state="critical"}': "0x30",
    'splitcore_health{state="degraded"}': "0x30",
    'splitcore_switch_up{switch="1"}': "1x30",
    "splitcore_links_down{}": "0x30",
    'splitcore_link_utilisation_ratio{kind="measured"}': "0.8x30",
    'splitcore_link_utilisation_ratio{kind="planned"}': "1.2x30",
    "splitcore_warnings{}": "0x30",
    "splitcore_switch_errors_total{}": "3x30",
    "splitcore_drifted_rules_total{}": "3x30",
    "splitcore_solver_errors_total{}": "3x30",
}
NETWORK_FAULTS = {
    "SplitcoreHealthCritical": {'splitcore_health{state="critical"}': "1x30"},
    "SplitcoreHealthDegraded": {'splitcore_health{state="degraded"}': "1x30"},
    "SplitcorePlanUnconfirmed": {"splitcore_plan_confirmed{}": "0x30"},
    "SplitcoreSwitchDown": {'splitcore_switch_up{switch="1"}': "0x30"},
    "SplitcoreLinksDown": {"splitcore_links_down{}": "1x30"},
    "SplitcoreLinkFull": {'splitcore_link_utilisation_ratio{kind="measured"}': "0.95x30"},
    "SplitcoreStandingWarning": {"splitcore_warnings{}": "1x30"},
}
STANDING_BY = {'splitcore_role{role="single"}': "0x30", 'splitcore_role{role="standby"}': "1x30"}
FAULTS = NETWORK_FAULTS | {
    "SplitcoreControllerDown": {'up{job="splitctl"}': "0x30"},
    "SplitcoreNobodyLeads": STANDING_BY,
    "SplitcoreRulesRefused": {"splitcore_switch_errors_total{}": "3x25 4x5"},
    "SplitcoreRulesDrifted": {"splitcore_drifted_rules_total{}": "3x25 4x5"},
    "SplitcoreSolverFailed": {"splitcore_solver_errors_total{}": "3x25 4x5"},
}


def run_program(program, *arguments):
    executable = shutil.which(program) or shutil.which(program, path=BIN_DIRECTORY)
    if not executable:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            f"no {program}: scripts/setup --test"
        )
    result = subprocess.run([executable, *map(str, arguments)], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout + result.stderr


def render_unit(directory):
    """Return the unit file, using this checkout's program and with its files in `directory`."""
    text = UNIT.replace("/opt/splitcore/bin", str(BIN_DIRECTORY))
    return re.sub("/etc/splitctl|/var/lib/splitctl", str(directory), text)


def test_unit_passes_systemd_verify(tmp_path):
    unit = tmp_path / "splitctl.service"
    unit.write_text(render_unit(tmp_path))
    # A misspelt key is only a warning, and the machine's own units may have some.
    assert "splitctl.service" not in run_program("systemd-analyze", "verify", unit)
    assert {"DynamicUser=yes", "CapabilityBoundingSet="} <= set(UNIT.splitlines())


def find_free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def wait_for_p(controller, port, p):
    deadline = time.monotonic() + 120
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    while controller.poll() is None and time.monotonic() < deadline:
        try:
            with opener.open(f"http://127.0.0.1:{port}/api/v1/settings", timeout=10) as reply:
                if json.load(reply)["p"] == p:
                    return
        except OSError:
            pass  # It is still starting.
        time.sleep(0.1)
    pytest.fail(f"the controller never had p = {p}; its exit status is {controller.poll()}")


def test_unit_commands_start_reload_and_stop_unprivileged(tmp_path):
    lines = dict(re.findall(r"(?m)^(\w+)=(.*)", render_unit(tmp_path)))
    drop_privileges = (
        ["setpriv", "--bounding-set=-all", "--inh-caps=-all"] if os.geteuid() == 0 else []
    )
    start = [*drop_privileges, *shlex.split(lines["ExecStart"])]
    port, config = find_free_port(), tmp_path / "controller.yaml"
    addresses = f"listen: 127.0.0.1:{find_free_port()}\napi: 127.0.0.1:{port}\n"
    config.write_text(addresses + "p: 4")
    with subprocess.Popen(start) as controller:
        try:
            wait_for_p(controller, port, 4)
            config.write_text(addresses + "p: 8")
            reload = shlex.split(lines["ExecReload"])
            subprocess.run(reload, env={"MAINPID": str(controller.pid)}, check=True)
            wait_for_p(controller, port, 8)
        finally:
            controller.send_signal(signal.SIGTERM)
    assert controller.returncode == 0
    config.write_text(addresses + "p: many")
    assert subprocess.run(start, timeout=120).returncode == int(lines["RestartPreventExitStatus"])


def test_promtool_accepts_documented_config_and_rules(tmp_path):
    shutil.copy(ALERTS, tmp_path)
    (tmp_path / "prometheus.yml").write_text(re.search(r"(?s)```yaml\n(.*?)```", PAGE)[1])
    assert f"{len(RULES)} rules found" in run_program(
        "promtool", "check", "config", tmp_path / "prometheus.yml"
    )
    assert re.findall(r"`(Splitcore\w+)`", PAGE) == list(RULES)


def build_alert_test(name, firing, **instances):
    """Return a test for promtool: after half an hour, exactly these alerts are firing."""
    series = [
        {"series": metric.replace("{", f'{{instance="{instance}",'), "values": values}
        for instance, changes in instances.items()
        for metric, values in (HEALTHY | changes).items()
    ]
    query = {
        "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
        "eval_time": "30m",
        "exp_samples": [{"labels": f'{{alertname="{alert}"}}', "value": 1} for alert in firing],
    }
    return {"name": name, "interval": "1m", "input_series": series, "promql_expr_test": [query]}


def test_each_fault_fires_only_its_alert(tmp_path):
    assert FAULTS.keys() == RULES.keys()
    all_network_faults = {
        metric: v for fault in NETWORK_FAULTS.values() for metric, v in fault.items()
    }
    leading = {'splitcore_role{role="single"}': "0x30", 'splitcore_role{role="leader"}': "1x30"}
    recent_faults = {
        metric: f"{HEALTHY[metric][:-2]}29 {v[:-3]}" for metric, v in all_network_faults.items()
    }
    restarted = {metric: "3x25 0x5" for metric in HEALTHY if "_total" in metric}
    tests = [build_alert_test(alert, [alert], a=fault) for alert, fault in FAULTS.items()]
    tests += [
        build_alert_test("healthy", [], a={}),
        build_alert_test("faults that have just begun", [], a=recent_faults),
        build_alert_test("a restart resets the counters", [], a=restarted),
        build_alert_test(
            "a standby beside a leader", [], a=leading, b=STANDING_BY | all_network_faults
        ),
        build_alert_test(
            "a leader beside a standby",
            NETWORK_FAULTS,
            a=leading | all_network_faults,
            b=STANDING_BY,
        ),
        build_alert_test("nothing is scraped", ["SplitcoreNobodyLeads"]),
    ]
    file = tmp_path / "tests.yaml"
    file.write_text(yaml.safe_dump({"rule_files": [str(ALERTS)], "tests": tests}))
    assert "SUCCESS" in run_program("promtool", "test", "rules", file)


def test_alert_rules_use_only_exported_metrics_and_labels(api):  # noqa: F811
    families = text_string_to_metric_families(api.client.get("/metrics").text)
    samples = [sample for family in families for sample in family.samples]
    for alert, rule in RULES.items():
        metric_references = re.findall(r"(splitcore_\w+)(?:\{(\w+)=~?\"(.*?)\"\})?", rule["expr"])
        assert metric_references or alert == "SplitcoreControllerDown"
        labels = {"instance"}
        for metric, label, values in metric_references:
            label_sets = [sample.labels for sample in samples if sample.name == metric]
            assert label_sets, metric
            assert not label or set(values.split("|")) <= {
                label_set[label] for label_set in label_sets
            }
            labels |= label_sets[0].keys()
        assert set(re.findall(r"\$labels\.(\w+)", rule["annotations"]["summary"])) <= labels
