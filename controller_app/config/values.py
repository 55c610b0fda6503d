"""Parsers of network identifiers, as text (the configuration, a flag) or as JSON (the API)."""

import re
from typing import Any

from controller_app.model.names import SwitchName, is_valid_name
from controller_app.model.scalars import (
    ValueParser,
    make_float_parser,
    make_int_parser,
    make_range_parser,
)
from controller_app.model.topology import LOCAL
from splitcore import InputError
from splitcore.text.messages import quote_value


def parse_field(name: str, parse: ValueParser, value: object) -> Any:
    """Parse a value, and name its field or flag in any error."""
    try:
        return parse(value)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def parse_datapath_id(value: object) -> int:
    """Read decimal, 0x hex, or 16 hex digits as Open vSwitch prints them, with colons or not."""
    text = value.strip() if isinstance(value, str) else ""
    if re.fullmatch(r"[0-9a-fA-F]{16}|0[xX][0-9a-fA-F]{1,16}|([0-9a-fA-F]{2}(:|$)){8}", text):
        return int(text.replace(":", ""), 16)
    number = int(text) if re.fullmatch(r"[0-9]{1,20}", text) else value
    if type(number) is int and 0 <= number < 2**64:
        return number
    raise InputError(
        f"{quote_value(value)} is not a datapath id; write it as 255, 0xff or 00000000000000ff"
    )


def parse_switch(value: object) -> int | SwitchName:
    """Read a switch's name, or its datapath id."""
    text = value.strip() if isinstance(value, str) else ""
    return SwitchName(text) if is_valid_name(text) else parse_datapath_id(value)


parse_link_cost = make_float_parser(0, 1e12)
parse_port_number = make_int_parser(1, 0xFFFFFF00)


def parse_host_port(value: object) -> int:
    """Parse a port's number, or `local` for the switch's own port."""
    return (
        LOCAL if str(value).strip().lower() in ("local", str(LOCAL)) else parse_port_number(value)
    )


def parse_mac_address(value: object) -> str:
    """Parse a unicast address into lower case with colons."""
    digits = re.sub(r"[-:.]", "", str(value).strip())
    raw = bytes.fromhex(digits) if re.fullmatch(r"[0-9a-fA-F]{12}", digits) else b""
    if not any(raw) or raw[0] & 1:
        raise InputError(
            f"{quote_value(value)} is not one host's address, such as 02:00:00:00:00:01"
        )
    return raw.hex(":")


def parse_vlan(value: object) -> int:
    """Parse a VLAN id, where 0 or `untagged` means no tag."""
    return 0 if str(value).strip().lower() == "untagged" else make_int_parser(0, 4094)(value)


def parse_vlans(value: object) -> frozenset[int]:
    """Read a list such as `untagged, 10, 20-29`."""
    vlan_ids: set[int] = set()
    for part in str(value).split(","):
        vlan_ids.update(make_range_parser(4094)(part) if "-" in part else [parse_vlan(part)])
    return frozenset(vlan_ids)
