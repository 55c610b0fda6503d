"""A batch's duration measures the switch only, and excludes delay in the controller."""

import itertools
import struct
from types import SimpleNamespace

import pytest

from controller_app.model.messages import BatchRequest
from controller_app.model.rules import FlowEntry, RuleChange
from controller_app.model.settings import ControllerSettings
from controller_app.openflow import framework, transactions
from controller_app.openflow.session import SwitchSession

OFP = framework.import_submodule("ofproto.ofproto_v1_3")


def iter_barrier_xids(wire):
    while wire:
        _, kind, length, xid = struct.unpack_from("!BBHI", wire)
        if kind == OFP.OFPT_BARRIER_REQUEST:
            yield xid
        wire = wire[length:]


@pytest.fixture
def time_batch(monkeypatch):
    """Send a batch, answer its barriers after these delays, and return the time reported."""
    clock = SimpleNamespace(now=100.0)
    monkeypatch.setattr(transactions, "time", SimpleNamespace(monotonic=lambda: clock.now))
    xids = itertools.count(1)
    datapath = SimpleNamespace(
        id=1,
        ofproto=OFP,
        ofproto_parser=framework.import_submodule("ofproto.ofproto_v1_3_parser"),
        set_xid=lambda message: message.set_xid(next(xids)),
    )
    posted = []
    session = SwitchSession(datapath, ControllerSettings(), posted.append)
    session.receiver.epoch = 1

    def time_batch(*delays):
        wire = session._encode_command(BatchRequest(1, 1, (RuleChange("add", FlowEntry(0, 1)),)))
        for xid, delay in zip(iter_barrier_xids(wire), delays, strict=True):
            if delay is not None:
                clock.now += delay
                session.receiver.handle_reply(
                    SimpleNamespace(xid=xid, msg_type=OFP.OFPT_BARRIER_REPLY)
                )
        return posted.pop().seconds

    return time_batch


def test_batch_duration_excludes_controller_delay(time_batch):
    time_batch(0.001, 0.001)
    assert time_batch(2.0, 0.01) == pytest.approx(0.01)
    assert time_batch(0.001, 2.0) == pytest.approx(2.0)


def test_batch_duration_without_first_barrier_subtracts_round_trip(time_batch):
    time_batch(0.25, 0.25)
    assert time_batch(None, 2.0) == pytest.approx(1.5)
