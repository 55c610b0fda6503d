import struct

import pytest
from os_ken.lib.packet import packet, tcp, udp

from mininet_scenarios.traffic.packets import TAG, get_min_frame_size, make_frame_builder

A, B = bytes.fromhex("020000000001"), bytes.fromhex("020000000102")


def has_valid_checksum(data):
    return sum(struct.unpack(f"!{len(data) // 2}H", data)) % 0xFFFF == 0


@pytest.mark.parametrize("ipv6", [False, True])
@pytest.mark.parametrize("protocol", ["udp", "tcp"])
@pytest.mark.parametrize("size", [None, 1514])
def test_frames_are_valid_packets_of_distinct_flows(protocol, ipv6, size):
    size = size or get_min_frame_size(protocol, ipv6)
    build_frame, ports = (
        make_frame_builder(A, B, size, protocol, ipv6, run_id=0xDEADBEEF, stream=3),
        set(),
    )
    for flow in range(59900, 60100):
        frame = build_frame(flow, flow * 7919)
        assert (len(frame), frame[:12]) == (size, B + A)
        assert TAG.unpack(frame[-TAG.size :])[:3] == (0xDEADBEEF, 3, flow * 7919)
        header = packet.Packet(frame).get_protocol(tcp.tcp if protocol == "tcp" else udp.udp)
        ports.add((header.src_port, header.dst_port))
        addresses, segment = (frame[22:54], frame[54:]) if ipv6 else (frame[26:34], frame[34:])
        pseudo = addresses + struct.pack("!HH", 6 if protocol == "tcp" else 17, len(segment))
        assert has_valid_checksum(pseudo + segment)
        assert ipv6 or has_valid_checksum(frame[14:34])
    assert len(ports) == 200
