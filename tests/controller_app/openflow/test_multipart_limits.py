"""Reply sizes are limited only when size may be the cause of lost replies."""

import pytest

from controller_app.openflow.multipart_limits import MultipartSizeLimiter


def build_group_descriptions(count, size=14_344):
    """Return `count` group descriptions of `size` bytes, by default of 256 buckets each."""
    return count * size.to_bytes(2, "big").ljust(size, b"\0")


def get_bucket_limit_after(*replies, buckets=2048):
    limiter = MultipartSizeLimiter()
    limiter.record_reply("Buckets", bytes(16 * buckets), last=True)
    for parts in replies:
        limiter.record_requests(["GroupDesc"])
        for number, part in enumerate(parts, 1):
            limiter.record_reply("GroupDesc", part, last=number == len(parts))
    limiter.update_limits()
    return limiter.max_buckets


LOST, WRAPPED, IN_PARTS = (
    [],
    [build_group_descriptions(8)[: len(build_group_descriptions(8)) % 2**16]],
    [build_group_descriptions(4), build_group_descriptions(4)],
)


@pytest.mark.parametrize(
    ("replies", "limit"),
    [
        ([LOST], None),
        ([LOST, LOST], 1024),
        ([WRAPPED], 1024),
        ([LOST, [build_group_descriptions(1)], LOST], None),
        ([IN_PARTS, LOST, LOST, WRAPPED], None),
    ],
)
def test_lost_group_descriptions_set_bucket_limit(replies, limit):
    assert get_bucket_limit_after(*replies) == limit


def test_lost_replies_with_few_buckets_set_no_limit():
    assert get_bucket_limit_after(LOST, LOST, WRAPPED, buckets=48) is None
