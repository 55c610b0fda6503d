"""A cached reply decodes to the same entries as a fresh parse, whichever byte changes."""

import struct

import pytest

from controller_app.openflow import framework, readback
from controller_app.openflow.reply_cache import FlowStatsCache

MATCH = struct.pack("!HHII4x", 1, 12, 0x80000004, 5)  # in_port=5
GOTO_TABLE = struct.pack("!HHB3x", 1, 8, 4)
DURATION, PACKET_COUNT, BYTE_COUNT = 0x80020008, 0x80020808, 0x80020A08  # OXS headers


def build_record(version, *statistics):
    if version == "v1_3":
        body = bytes(30) + struct.pack("!QQ", 11, 1500) + MATCH + GOTO_TABLE
    else:
        fields = b"".join(struct.pack("!IQ", header, header % 251) for header in statistics)
        section = struct.pack("!HH", 0, 4 + len(fields)) + fields
        body = bytes(22) + MATCH + section + bytes(-len(section) % 8) + GOTO_TABLE
    return struct.pack("!H", len(body) + 2) + body


def try_decode(decode, data):
    try:
        return list(decode(data))
    except ValueError, IndexError, struct.error:
        return None


@pytest.mark.parametrize(
    ("version", "statistics", "is_cached"),
    [
        ("v1_3", (), True),
        ("v1_5", (DURATION, PACKET_COUNT, BYTE_COUNT), True),
        ("v1_5", (BYTE_COUNT, PACKET_COUNT), False),
        ("v1_5", (PACKET_COUNT,), False),
    ],
)
def test_cached_reply_equals_fresh_parse(version, statistics, is_cached, monkeypatch):
    ofp = framework.import_submodule(f"ofproto.ofproto_{version}")
    data = 2 * build_record(version, *statistics)
    parse_flows, parsed_replies = readback.parse_flows, []

    def record_parse(ofp, data, first_table):
        parsed_replies.append(data)
        return parse_flows(ofp, data, first_table)

    monkeypatch.setattr(readback, "parse_flows", record_parse)
    cache, hit_count = FlowStatsCache(ofp, 0), 0
    for index, value in enumerate(data):
        cache.decode_flows(data)
        changed = data[:index] + bytes([value ^ 2]) + data[index + 1 :]
        expected = try_decode(lambda reply: parse_flows(ofp, reply, 0), changed)
        assert try_decode(cache.decode_flows, changed) == expected
        hit_count += changed not in parsed_replies
    assert hit_count == (2 * 3 * 8 if is_cached else 0)  # each entry's duration and two counters
