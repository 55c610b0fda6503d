"""Backward compatibility: each release's public API still works, and its files load losslessly."""

import json
from dataclasses import asdict
from pathlib import Path

import pytest

import splitcore
from controller_app.config.configuration import load_settings
from controller_app.config.name_resolution import resolve_names
from controller_app.config.overrides import ApiOverrides, load_overrides
from controller_app.model.names import SwitchNames
from controller_app.model.settings import ClusterSettings, ControllerSettings, LinkName, TcpAddress
from controller_app.model.topology import HostAddress, SwitchPort
from tests.controller_app.api.test_api import ApiHarness
from tests.released import surface

HERE = Path(__file__).parent
FIRST, SECOND, THIRD = HERE / "0e7fc3c", HERE / "ebd0fb7", HERE / "da86bd3"


def read_json(file):
    return json.loads(file.read_text())


def parametrize_release_files(pattern):
    """Run a test on each release's files of this name."""
    files = sorted(HERE.glob(f"*/{pattern}"))
    assert {file.parent for file in files} >= {FIRST, SECOND, THIRD}
    return pytest.mark.parametrize("file", files, ids=lambda f: f"{f.parent.name}/{f.name}")


def drop_new_keys(current, before):
    """Return `current` without the keys that later releases have added, at any depth."""
    if isinstance(current, dict) and isinstance(before, dict):
        return {key: drop_new_keys(current[key], before[key]) for key in before if key in current}
    if isinstance(current, list) and isinstance(before, list) and len(current) == len(before):
        return list(map(drop_new_keys, current, before, strict=False))
    return current


def test_released_api_surface_is_preserved(tmp_path, monkeypatch):
    monkeypatch.delenv("SPLITCTL_TOKEN", raising=False)
    current = {
        *surface.list_python_api(),
        *surface.list_cli_flags(),
        *surface.list_http_api(ApiHarness(tmp_path)),
    }
    released = {line for f in HERE.glob("*/surface.txt") for line in f.read_text().splitlines()}
    assert released
    assert sorted(released - current) == []


@parametrize_release_files("problem.json")
def test_problem_file_round_trips(file):
    assert drop_new_keys(splitcore.load_problem(file).to_dict(), read_json(file)) == read_json(file)


@parametrize_release_files("plan*.json")
def test_plan_file_round_trips_and_evaluates(file):
    plan = splitcore.load_plan(file)
    assert drop_new_keys(plan.to_dict(), read_json(file)) == read_json(file)
    problem = splitcore.load_problem(file.with_name("problem.json"))
    assert splitcore.evaluate(problem, plan).value == pytest.approx(plan.value)
    replanned, old = splitcore.solve(problem, p=4, previous=plan), splitcore.evaluate(problem, plan)
    assert old.routes == plan.routes
    assert replanned.routes == plan.routes or replanned.delay < 0.98 * old.delay


def test_first_release_configuration_loads():
    expected = ControllerSettings(
        p=8,
        objective="throughput",
        method="paper",
        relaxation="multipath",
        paths=3,
        detours=False,
        time_limit=5,
        links={LinkName(1, 101): 40, LinkName(16, 101, 2): 1000},
        default_capacity=10_000,
        demands={(1, 2): 12, (2, 1): None},
        measure=False,
        min_gain=0.1,
        enforce_rates=True,
        min_rate=0.5,
        weights="precise",
        max_buckets=512,
        host_ports=frozenset({SwitchPort(1, 7)}),
        max_hosts=100,
        max_hosts_per_port=10,
        host_timeout=60,
        probe_interval=1,
        solver_timeout=20,
        openflow="1.3",
        first_table=245,  # 248 in the file, migrated so that nine tables fit
        groups=range(100, 200),
        meters=range(10_000, 20_000),
        listen=TcpAddress("127.0.0.1", 6654),
        api=TcpAddress("127.0.0.1", 8654),
        token_file="/etc/splitctl/token",
        state_file="/var/lib/splitctl/state.json",
    )
    assert asdict(load_settings(FIRST / "configuration.yaml")) == asdict(expected)


@pytest.mark.parametrize(
    ("release", "added"),
    [
        (SECOND, {}),
        (THIRD, {"backups": False, "costs": {LinkName(1, 101): 2.5, LinkName(1, 102): 3}}),
    ],
    ids=["ebd0fb7", "da86bd3"],
)
def test_later_release_configuration_loads(release, added):
    expected = {
        "p": 8,
        "objective": "balance",
        "method": "best",
        "relaxation": "multipath",
        "paths": 3,
        "detours": False,
        "time_limit": 5,
        "max_stretch": 1.5,
        "detour_above": 0.5,
        "hedge": False,
        "protect": "links",
        "links": {LinkName(1, 101): 40, LinkName(2, 101, 2): 1000},
        "default_capacity": 10_000,
        "demands": {(1, 2): 12},
        "measure": False,
        "min_gain": 0.1,
        "enforce_rates": True,
        "min_rate": 0.5,
        "weights": "slots",
        "slots": 32,
        "max_buckets": 512,
        "host_ports": {SwitchPort(1, 7), SwitchPort(1, 8)},
        "vlans": {SwitchPort(1, 8): {10, 20, 21}},
        "hosts": ((HostAddress("02:00:00:00:00:09", 10), SwitchPort(1, 8)),),
        "max_hosts": 100,
        "max_hosts_per_port": 10,
        "host_timeout": 60,
        "probe_interval": 1,
        "solver_timeout": 20,
        "openflow": "1.4",
        "first_table": 245,  # 248 in the file, migrated so that nine tables fit
        "check_tables": False,
        "groups": range(100, 200),
        "meters": range(10_000, 20_000),
        "labels": range(200, 300),
        "listen": TcpAddress("127.0.0.1", 6654),
        "api": TcpAddress("127.0.0.1", 8654),
        "token_file": "/etc/splitctl/token",
        "state_file": "/var/lib/splitctl/state.json",
        "cluster": ClusterSettings(
            etcd=("https://127.0.0.1:2379", "https://127.0.0.1:2389"),
            prefix="/fabric",
            name="first",
            lease=5,
            ca_file="/etc/splitctl/ca.pem",
            cert_file="/etc/splitctl/client.pem",
            key_file="/etc/splitctl/client.key",
            user="splitctl",
            password_file="/etc/splitctl/password",
        ),
    }
    expected |= added
    names = SwitchNames().with_switch(2, "leaf2", [])
    settings = resolve_names(load_settings(release / "configuration.yaml"), names)
    assert {key: getattr(settings, key) for key in expected} == expected


@parametrize_release_files("state.json")
def test_state_file_round_trips(file):
    assert drop_new_keys(load_overrides(file).to_dict(), read_json(file)) == read_json(file)


def test_state_file_parses_to_same_overrides():
    overrides = load_overrides(FIRST / "state.json")
    assert overrides == ApiOverrides(
        {"p": 4, "method": "paper"},
        {(1, 2**64 - 1): 2.5, (2, 1): None},
        frozenset({(1, 2)}),
        {LinkName(101, 1): 40.0},
        frozenset({102}),
        frozenset({LinkName(1, 103, 3)}),
    )
