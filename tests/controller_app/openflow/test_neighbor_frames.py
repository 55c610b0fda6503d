"""ARP probes and neighbor solicitations have the bytes that their RFCs specify."""

from ipaddress import ip_address

import pytest

from controller_app.model.messages import SendNeighborRequest
from controller_app.model.topology import HostAddress
from controller_app.openflow.neighbor_frames import build_neighbor_request


@pytest.mark.parametrize(
    ("target_ip", "expected"),
    [
        (
            "10.0.0.9",
            "ffffffffffff02000000000188a8000a0806000108000604000102000000000100000000"
            "0000000000000a0000090000000000000000000000000000",
        ),
        (
            "2001:db8::12:3456",
            "3333ff12345602000000000188a8000a86dd6000000000203afffe800000000000000000"
            "00fffe000001ff0200000000000000000001ff1234568700e3920000000020010db80000"
            "000000000000001234560101020000000001",
        ),
    ],
)
def test_neighbor_request_wire_format(target_ip, expected):
    source = HostAddress("02:00:00:00:00:01", 10)
    request = SendNeighborRequest(1, 2, source, ip_address(target_ip), tpid=0x88A8)
    assert build_neighbor_request(request) == bytes.fromhex(expected)
