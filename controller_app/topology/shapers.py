"""The tc rates of ports on this machine. An emulated port reports 10 Gb/s whatever its rate."""

import os
import re
import shutil
import subprocess
from collections.abc import Mapping
from pathlib import Path

from controller_app.model.messages import PortInfo, ShaperRates
from controller_app.model.topology import SwitchPort

_RATE = re.compile(r"^(?:class htb.*? ceil|qdisc tbf.*? rate|class hfsc.*? ul .*m2) (\S+)bit")
_DEFAULT_CLASS = re.compile(r"^qdisc (?:htb|hfsc) (\w+:).*? default (?:0x)?(\w+)", re.M)
_CLASS = re.compile(r"class \w+ (\S+) (?:parent (\S+))?")
_ROOT = re.compile(r"^qdisc \S+ \S+ root", re.M)
_ROOT_DROPS = re.compile(r"\(dropped (\d+)")  # the first match is the root qdisc's
_INTERFACES = Path("/sys/class/net")
_UNITS = {"K": 1e-3, "M": 1.0, "G": 1e3, "T": 1e6}


def _is_local(port: PortInfo) -> bool:
    """Return True if a local interface has both the name and the MAC address of `port`."""
    try:
        valid_name = re.fullmatch(r"\w[\w.@:+-]*", port.name)
        address = valid_name and (_INTERFACES / port.name / "address").read_text()
    except OSError:
        return False
    return bool(address) and address == f"{port.mac}\n"


def parse_shaper_rate(listing: str) -> float | None:
    """Return an interface's rate limit in Mb/s, from tc's `listing` of its qdiscs and classes.

    Unclassified traffic takes the default class, so that class and its ancestors limit it. If there
    is no such class, filters must classify the traffic, and the highest rate is assumed.
    """
    rates: dict[str, float] = {}  # by class id; a qdisc has its whole line
    parents: dict[str, str] = {}
    for line in listing.splitlines():
        class_match = _CLASS.match(line)
        name = class_match[1] if class_match else line
        if class_match:
            parents[name] = class_match[2]
        if rate_match := _RATE.match(line):
            text = rate_match[1]
            unit = _UNITS.get(text[-1])
            rates[name] = float(text[:-1]) * unit if unit else float(text) / 1e6
    default = _DEFAULT_CLASS.search(listing)
    name = default[1] + default[2] if default else ""
    default_rates = []
    while name in parents:
        default_rates += [rates[name]] if name in rates else []
        name = parents.pop(name)
    return min(default_rates) if default_rates else max(rates.values(), default=None)


def read_shapers(ports: Mapping[SwitchPort, PortInfo]) -> ShaperRates:
    """Ask tc for the ports' rates in Mb/s, and their drop counters. Remote ports are left out."""
    listings = _read_listings(ports)
    rates = {port: parse_shaper_rate(listing) for port, listing in listings.items()}
    drops = {port: _ROOT_DROPS.search(listing) for port, listing in listings.items()}
    return ShaperRates(
        {port: rate for port, rate in rates.items() if rate},
        {port: int(match[1]) for port, match in drops.items() if match and int(match[1])},
    )


def _read_listings(ports: Mapping[SwitchPort, PortInfo]) -> dict[SwitchPort, str]:
    """Return tc's listing of the qdiscs and classes of each local port, with statistics."""
    tc = shutil.which("tc", path=f"{os.environ.get('PATH', '')}:/usr/sbin:/sbin")
    # One listing: beside a busy thread, a system call for each remote port would take seconds.
    names = {path.name for path in _INTERFACES.glob("*")}
    local = {
        port_id: port.name
        for port_id, port in ports.items()
        if port.name in names and _is_local(port)
    }
    if not tc or not local:
        return {}
    script = "".join(f"qdisc show dev {name}\nclass show dev {name}\n" for name in local.values())
    result = subprocess.run([tc, "-s", "-batch", "-"], input=script.encode(), capture_output=True)
    # Each interface's listing begins with its root qdisc.
    text = result.stdout.decode()
    starts = [root_match.start() for root_match in _ROOT.finditer(text)]
    if len(starts) != len(local):  # one vanished meanwhile, or has never been up
        halves = list(local)[::2], list(local)[1::2]
        parts = [_read_listings({p: ports[p] for p in half}) for half in halves if len(local) > 1]
        return {port: listing for part in parts for port, listing in part.items()}
    listings = (text[start:end] for start, end in zip(starts, [*starts[1:], None], strict=True))
    return dict(zip(local, listings, strict=True))
