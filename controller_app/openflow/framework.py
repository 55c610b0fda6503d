"""Selects Ryu or os-ken, whichever is running. The parts used here differ only in names."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from typing import Any


def _detect_package() -> str:
    running = [name for name in ("ryu", "os_ken") if f"{name}.base.app_manager" in sys.modules]
    return running[0] if running else "ryu" if find_spec("ryu") else "os_ken"


PACKAGE = _detect_package()
NAME = PACKAGE.replace("_", "-")


def import_submodule(name: str) -> Any:
    """Import a module, such as `lib.hub`, from whichever framework is running."""
    return import_module(f"{PACKAGE}.{name}")


App: Any = getattr(
    import_submodule("base.app_manager"), "RyuApp" if PACKAGE == "ryu" else "OSKenApp"
)
events = import_submodule("controller.ofp_event")
handler = import_submodule("controller.handler")
arp = import_submodule("lib.packet.arp")
icmpv6 = import_submodule("lib.packet.icmpv6")
in_proto = import_submodule("lib.packet.in_proto")
ipv4 = import_submodule("lib.packet.ipv4")
udp = import_submodule("lib.packet.udp")
ipv6 = import_submodule("lib.packet.ipv6")
packet_utils = import_submodule("lib.packet.packet_utils")
ethernet = import_submodule("lib.packet.ethernet")
lldp = import_submodule("lib.packet.lldp")
VERSION = str(getattr(import_module(PACKAGE), "version" if PACKAGE == "ryu" else "__version__"))

# 1.4 brings nothing that is used here. It is offered because the frameworks hang up on a switch
# whose highest version lies between those that they offer.
WIRE_VERSIONS = {"1.3": 4, "1.4": 5, "1.5": 6}


def install_message_hook(hook: Callable[[Any, bytes], bool]) -> None:
    """Call `hook` with each raw message. If it returns True, no app receives the message."""
    parser = import_submodule("ofproto.ofproto_parser")
    parse = parser.msg

    def parse_unless_consumed(datapath: Any, *header_and_bytes: Any) -> Any:
        consumed = hook(datapath, bytes(header_and_bytes[-1]))
        return None if consumed else parse(datapath, *header_and_bytes)

    parser.msg = parse_unless_consumed


def use_ascii_hello() -> None:
    """Give OFPT_HELLO the xid 1 instead of a random one, so that all its bytes are ASCII.

    Mininet's RemoteController probes the port with telnet and decodes the reply as UTF-8.
    """
    datapath_class = import_submodule("controller.controller").Datapath
    serve = datapath_class.serve

    def serve_with_zero_xid(datapath: Any) -> None:
        datapath.xid = 0
        serve(datapath)

    datapath_class.serve = serve_with_zero_xid


def _accept_short_meter_features() -> None:
    """Under 1.5, Open vSwitch sends the shorter reply of 1.3, on which the parser would fail."""
    reply = import_submodule("ofproto.ofproto_v1_5_parser").OFPMeterFeaturesStats
    parse = reply.parser
    reply.parser = staticmethod(lambda buffer, offset: parse(bytes(buffer) + bytes(8), offset))


_accept_short_meter_features()
