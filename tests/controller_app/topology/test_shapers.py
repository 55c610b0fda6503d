import pytest

from controller_app.model.messages import PortInfo
from controller_app.model.topology import SwitchPort
from controller_app.topology import shapers

HTB = "qdisc htb 5: root refcnt 2 r2q 10 default 0x1 direct_packets_stat 0\n"


@pytest.mark.parametrize(
    ("listing", "rate"),
    [
        (HTB + "class htb 5:1 root prio 0 rate 10Mbit ceil 10Mbit burst 15Kb cburst 1600b", 10),
        (HTB + "class htb 5:1 root leaf 10: prio 0 rate 1Mbit ceil 2500Kbit burst 15Kb", 2.5),
        (
            "qdisc tbf 5: root refcnt 2 rate 1Gbit burst 15000b lat 15ms\nclass tbf 5:1 parent 5:",
            1000,
        ),
        (
            "qdisc hfsc 5: root default 1\nclass hfsc 5: root\n"
            "class hfsc 5:1 parent 5: sc m1 0bit d 0us m2 5Mbit ul m1 0bit d 0us m2 8Mbit",
            8,
        ),
        (  # Open vSwitch's QoS, with a default queue that is slower than the port and queue 1
            "qdisc htb 1: root refcnt 2 r2q 10 default 0x1 direct_packets_stat 0\n"
            "class htb 1:fffe root rate 20Mbit ceil 20Mbit burst 1500b cburst 1500b\n"
            "class htb 1:1 parent 1:fffe prio 0 rate 12Kbit ceil 2Mbit burst 1563b\n"
            "class htb 1:2 parent 1:fffe prio 0 rate 12Kbit ceil 10Mbit burst 1563b",
            2,
        ),
        ("qdisc noqueue 0: root refcnt 2", None),
    ],
)
def test_rate_is_parsed_for_each_mininet_shaper(listing, rate):
    assert shapers.parse_shaper_rate(listing) == rate


@pytest.mark.parametrize("name", ["lo", "../net/lo", "lo\nqdisc del dev lo root", ""])
def test_remote_port_is_not_treated_as_local(monkeypatch, name):
    monkeypatch.delattr(shapers.subprocess, "run")
    assert (
        shapers.read_shapers(
            {SwitchPort(1, 1): PortInfo(1, name, "02:00:00:00:00:01", True, 0)}
        ).rates
        == {}
    )
