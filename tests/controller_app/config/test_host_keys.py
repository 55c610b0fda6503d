"""The keys `hosts`, `host_ports` and `labels`."""

import re
from pathlib import Path

import pytest

from controller_app.config.configuration import load_settings
from controller_app.model.topology import LOCAL, HostAddress, SwitchPort
from splitcore import InputError


@pytest.fixture
def load(tmp_path):
    def load_text(text):
        (tmp_path / "fabric.yaml").write_text(text)
        return load_settings(tmp_path / "fabric.yaml")

    return load_text


def test_documented_example_parses_as_described(load):
    guide_page = (Path(__file__).parents[3] / "docs/guides/hosts.md").read_text()
    settings = load(re.search("```yaml\n(.*?)```", guide_page, re.S)[1])
    assert settings.host_ports == {SwitchPort(1, 5), SwitchPort(1, 6)}
    assert settings.native_vlans == {SwitchPort(1, 6): 10}
    assert settings.vlans == {SwitchPort(1, 5): {0, 10, *range(20, 30)}}
    assert settings.static_hosts == {
        HostAddress("02:00:00:00:00:07"): [SwitchPort(2, 3)],
        HostAddress("02:00:00:00:00:08", 10): [SwitchPort(2, LOCAL)],
    }


@pytest.mark.parametrize("mac", ["10:20:30:40:50:0A", "10-20-30-40-50-0a", "1020.3040.500a"])
def test_mac_address_formats_are_parsed(load, mac):
    settings = load(f"hosts:\n- mac: {mac}\n  switch: 1\n  port: LOCAL\n")
    assert settings.hosts == ((HostAddress("10:20:30:40:50:0a"), SwitchPort(1, LOCAL)),)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("hosts: [{mac: 'ff:ff:ff:ff:ff:ff', switch: 1, port: 1}]", "not one host's address"),
        ("hosts: [{mac: 10.0.0.1, switch: 1, port: 1}]", "not one host's address"),
        ("hosts: [{mac: '02:00:00:00:00:01', switch: 1}]", "has no port"),
        ("host_ports: [{switch: 1, port: 1, vlans: [4095]}]", "from 0 to 4094"),
        ("host_ports: [{switch: 1, port: 1, vlans: 20-10}]", "not a range"),
        ("host_ports: [{switch: 1, port: 1, vlans: []}]", "the list is empty"),
        ("host_ports: [{switch: 1, port: 1, vlans: 7}, {switch: 1, port: 1}]", "listed twice"),
        (
            "hosts: [{mac: '02:00:00:00:00:01', switch: 1, port: 1}]\n"
            "host_ports: [{switch: 1, port: 1, vlans: 7}]",
            "does not carry that VLAN",
        ),
        ("labels: 5-5", "two at least"),
        ("labels: 100-4095", "within 1-4094"),
    ],
)
def test_invalid_entry_error_names_line(load, text, message):
    with pytest.raises(InputError, match=f"line 1: .*{message}"):
        load(text)
