"""Buckets and their counters bypass the framework for speed, and must agree with it."""

import struct

from controller_app.model.rules import GroupEntry, RuleChange, build_path_bucket
from controller_app.openflow import decoder
from tests.controller_app.openflow.test_readback import switch  # noqa: F401


def test_duplicate_buckets_keep_order_and_get_unique_ids(switch):  # noqa: F811
    ports = [1, 2, 1, 1]
    group = GroupEntry(7, tuple(build_path_bucket(1, 9, port) for port in ports))
    message = switch.encoder.encode_change(RuleChange("add", group))
    message.serialize()
    v15 = switch.ofp.OFP_VERSION == 6
    offset = 24 if v15 else 16
    for index, port in enumerate(ports):
        (length,) = struct.unpack_from("!H", message.buf, offset)
        bucket = switch.parser.OFPBucket.parser(bytes(message.buf[offset : offset + length]), 0)
        assert bucket.actions[-1].port == port
        assert not v15 or bucket.bucket_id == index
        offset += length


def test_bucket_counters_match_framework_parser(switch):  # noqa: F811
    records = [
        struct.pack(f"!H2xI4Q{2 * n}Q", 40 + 16 * n, 100 + n, *range(2**40, 2**40 + 4 + 2 * n))
        for n in (0, 1, 256)
    ]
    parsed = (switch.parser.OFPGroupStats.parser(record, 0) for record in records)
    expected = {g.group_id: tuple(b.byte_count for b in g.bucket_stats) for g in parsed}
    assert dict(decoder.parse_bucket_byte_counts(b"".join(records))) == expected
