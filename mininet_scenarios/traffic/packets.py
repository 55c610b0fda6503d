"""The frames of the traffic source: valid UDP or TCP packets that end in a numbered tag."""

import struct
from collections.abc import Callable

# The run, the stream, the sequence number and its complement, which keeps checksums constant.
TAG = struct.Struct("!IHII")
_PORTS = 60000  # counted from 1024, these all fit in 16 bits
_PROTOCOLS = {"tcp": 6, "udp": 17}


def _sum_words(data: bytes) -> int:
    return sum(struct.unpack(f"!{len(data) // 2}H", data))


def _fold_checksum(total: int) -> int:
    return -total % 0xFFFF or 0xFFFF


def get_min_frame_size(protocol: str, ipv6: bool) -> int:
    """Return the size of the smallest frame that holds the headers and the tag."""
    return max(60, 14 + (40 if ipv6 else 20) + (20 if protocol == "tcp" else 8) + TAG.size)


def make_frame_builder(
    src: bytes,
    dst: bytes,
    size: int,
    protocol: str,
    ipv6: bool,
    run_id: int,
    stream: int,
    destination_ip: bytes = b"",
) -> Callable[[int, int], bytes]:
    """Return a function from a flow number and a sequence number to a frame of `size` bytes.

    `src` and `dst` are MAC addresses. The IP addresses are in the fabric's subnets but belong to
    no host, so that no host answers with a reset or an ICMP error. A routed stream gives its
    receiver's `destination_ip`, and the gateway as `dst`.
    """
    protocol_number = _PROTOCOLS[protocol]
    prefix = b"\xfd" + bytes(11) + b"\xff\xff" if ipv6 else b"\x0a\xfe"
    addresses = prefix + src[-2:] + (destination_ip or prefix + dst[-2:])
    length = size - 14 - (40 if ipv6 else 20)
    if ipv6:
        network = struct.pack("!HIHBB", 0x86DD, 6 << 28, length, protocol_number, 64)
    else:
        start = struct.pack("!BBHHHBB", 0x45, 0, length + 20, 0, 0x4000, 64, protocol_number)
        network = (
            b"\x08\x00" + start + _fold_checksum(_sum_words(start + addresses)).to_bytes(2, "big")
        )
    head = dst + src + network + addresses
    if protocol == "tcp":
        transport_fields = struct.pack("!IIBBH", 1, 1, 5 << 4, 0x10, 65535)
        header_size = 20
    else:
        transport_fields = struct.pack("!H", length)
        header_size = 8
    constant = (
        _sum_words(addresses + transport_fields + TAG.pack(run_id, stream, 0, 0))
        + protocol_number
        + length
    )
    padding = header_size - 6 - len(transport_fields) + length - header_size - TAG.size
    layout = struct.Struct(f"!{len(head)}sHH{len(transport_fields)}sH{padding}x{TAG.format[1:]}")

    def build_frame(flow: int, sequence: int) -> bytes:
        src_port = 1024 + flow % _PORTS
        dst_port = 1024 + flow // _PORTS % _PORTS
        checksum = _fold_checksum(constant + src_port + dst_port)
        tag = run_id, stream, sequence, sequence ^ 0xFFFFFFFF
        return layout.pack(head, src_port, dst_port, transport_fields, checksum, *tag)

    return build_frame
