"""A probe's token round-trips through the frame encoding, for any token and frame size."""

import pytest

from controller_app.model.messages import ProbeReceived
from controller_app.openflow import frames


@pytest.mark.parametrize("size", [1, 16, 36, 400])
def test_probe_token_round_trips_in_plain_and_padded_frames(size):
    token = bytes(n % 251 + 1 for n in range(size))
    plain = frames.build_probe_frame("02:00:00:00:00:01", 3, token)
    large = frames.pad_probe_frame(plain, 1500, label=7)
    assert (len(large), large[12:16].hex()) == (1518, "81000007")
    for frame in plain, large:
        assert frames.is_control(frame)
        assert frames.parse_packet_in(1, 2, frame, flooded=False) == ProbeReceived(1, 2, token)
