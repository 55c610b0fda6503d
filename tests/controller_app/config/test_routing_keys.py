"""The keys `gateways` and `routes`."""

import re
from pathlib import Path

import pytest

from controller_app.config.configuration import load_settings
from splitcore import InputError

GATEWAY = "gateways:\n- {address: 10.1.0.1/24}\n"


def load_text(directory, text):
    (directory / "fabric.yaml").write_text(text)
    return load_settings(directory / "fabric.yaml")


def test_guide_examples_load(tmp_path):
    guide = (Path(__file__).parents[3] / "docs/guides/routing.md").read_text()
    blocks = re.findall("```yaml\n(.*?)```", guide, re.S)
    subnets, outside, tenants = (load_text(tmp_path, block) for block in blocks)
    assert [gateway.router_advertisements for gateway in subnets.gateways] == [False, False, True]
    assert list(map(str, outside.routes[0].via)) == ["10.9.0.2", "10.9.0.3"]
    assert [(g.vlan, g.vrf) for g in tenants.gateways] == [(10, "red"), (11, "red"), (20, "blue")]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("- {address: 10.2.0.300/24}", "not an address with a prefix length"),
        ("- {address: 10.2.0.1}", "not an address with a prefix length"),
        ("- {address: 10.2.0.0/24}", "such as 10.2.0.1/24"),
        ("- {address: 10.2.0.1/32}", "must be 1 to 31"),
        ("- {address: 'fe80::1/64'}", "not a routable unicast address"),
        ("- {address: 10.0.0.1/8, vlan: 7}", "10.0.0.0/8 and 10.1.0.0/24 overlap in VRF default"),
        ("- {address: 10.1.0.1/24}", "overlap"),
        ("- {address: 10.2.0.1/24, vrf: red}", "already in VRF default"),
        ("- {address: 10.2.0.1/24, router_advertisements: true}", "needs an IPv6 address"),
        ("routes: [{prefix: 10.7.0.1/16, via: 10.1.0.2}]", "write 10.7.0.0/16"),
        ("routes: [{prefix: 10.7.0.0/16, via: router}]", "not an IP address"),
        ("routes: [{prefix: 10.7.0.0/16, via: []}]", "needs 1 to 8 next hops"),
        ("routes: [{prefix: 10.7.0.0/16, via: 10.1.0.1}]", "not a host in a subnet"),
        ("routes: [{prefix: 10.7.0.0/16, via: 10.1.0.2, vrf: red}]", "in VRF red"),
        ("routes: [{prefix: '::/0', via: 10.1.0.2}]", "needs IPv6 next hops"),
        ("routes: [{prefix: 10.1.0.128/25, via: 10.1.0.2}]", "inside the gateway's subnet"),
    ],
)
def test_error_names_line_and_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"fabric.yaml\D+3\b.*{re.escape(message)}"):
        load_text(tmp_path, GATEWAY + text)
