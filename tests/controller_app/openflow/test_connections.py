"""Half-open connections, which a live switch cannot simulate, and unusual hello messages."""

import struct
import time
from types import SimpleNamespace

import pytest

from controller_app.model.messages import ConnectionWarnings, SwitchDisconnected
from controller_app.model.settings import ControllerSettings
from controller_app.openflow import connections, framework, versions

ECHO_REPLY = struct.pack("!BBHI", 4, 3, 8, 0)


class FakeDatapath:
    ofproto = framework.import_submodule("ofproto.ofproto_v1_3")
    ofproto_parser = framework.import_submodule("ofproto.ofproto_v1_3_parser")
    address, socket = ("127.0.0.1", 5000), SimpleNamespace(fileno=lambda: 3)

    def __init__(self, name="s1", offered=(4, 5, 6)):
        local = SimpleNamespace(port_no=self.ofproto.OFPP_LOCAL, name=name.encode(), hw_addr="")
        self.id, self.ports, self.sent, self.closed = 1, {local.port_no: local}, [], False
        self.supported_ofp_version = offered

    def send(self, message, close_socket=False):
        self.sent.append(message)

    send_msg = send

    def close(self):
        self.closed = True


@pytest.fixture
def hub(monkeypatch):
    def make_fake_session(datapath, *_):
        def start_sender():
            assert hub.get_session(datapath), "its first replies would be lost"

        return SimpleNamespace(
            datapath=datapath,
            receiver=SimpleNamespace(warnings=(), intercept_message=lambda _: False),
            start_sender=start_sender,
            close_session=dict,
        )

    monkeypatch.setattr(connections, "SwitchSession", make_fake_session)
    posted = []
    hub = connections.ConnectionManager(ControllerSettings(), posted.append)
    hub.posted = posted
    return hub


def advance_time(hub, seconds, *answering):
    for second in seconds:
        hub.check_connections(second)
        for datapath in answering:
            hub.intercept_message(datapath, ECHO_REPLY)


@pytest.mark.parametrize("name", ["s1", "replacement"])
def test_half_open_connection_is_replaced(hub, name):
    old, new = FakeDatapath(), FakeDatapath(name)
    hub.add_connection(old)
    hub.add_connection(new)
    assert bool(hub.get_session(new)) == (name == "s1")
    advance_time(hub, range(connections.DEAD_ECHO_COUNT + 2), new)
    assert hub.get_session(new)
    assert (old.closed, new.closed) == (True, False)
    assert (SwitchDisconnected(1) in hub.posted) == (name != "s1")
    assert (ConnectionWarnings(()) in hub.posted) == (name != "s1")


def test_duplicate_datapath_id_does_not_replace_responsive_switch(hub):
    first, second = FakeDatapath("c1"), FakeDatapath("e1")
    hub.add_connection(first)
    hub.add_connection(second)
    advance_time(hub, range(30), first, second)
    assert (
        "c1 at 127.0.0.1 has it, so e1 at 127.0.0.1 is not used"
        in hub.posted[-1].warnings[0].format_text()
    )
    advance_time(hub, range(30, 60))
    hub.intercept_message(second, ECHO_REPLY)
    advance_time(hub, range(60, 90), first, second)
    assert hub.get_session(first)
    hub.remove_connection(first)
    assert hub.get_session(second)


def build_hello(version, *bitmap_versions):
    bitmap = (
        struct.pack("!HHI", 1, 8, sum(1 << v for v in bitmap_versions)) if bitmap_versions else b""
    )
    return struct.pack("!BBHI", version, 0, 8 + len(bitmap), 1) + bitmap


@pytest.mark.parametrize(
    ("offered", "greeting", "said"),
    [
        ((4, 5, 6), build_hello(7), None),
        ((4, 5, 6), build_hello(4, 1, 4), None),
        ((4, 5, 6), build_hello(4) + b"\xff" * 5, None),
        ((4, 5, 6), build_hello(1), "only OpenFlow 1.0,"),
        ((4, 5, 6), build_hello(3, 1, 3), "only OpenFlow 1.0, 1.2,"),
        (
            (4,),
            build_hello(6, 6),
            "only OpenFlow 1.5, so it is not used: the controller offers 1.3;",
        ),
    ],
)
def test_version_mismatch_without_features_reply_reports_address(offered, greeting, said):
    handler, now = versions.VersionMismatchHandler(), time.monotonic()
    handler.intercept_message(FakeDatapath(offered=offered), greeting)
    warnings = [
        w.format_text() for w in handler.get_warnings(now + versions.FEATURES_REPLY_TIMEOUT + 1)
    ]
    assert [said in text and "at 127.0.0.1" in text for text in warnings] == [True] * bool(said)
    assert not list(handler.get_warnings(now + versions.WARNING_LIFETIME + 1))
