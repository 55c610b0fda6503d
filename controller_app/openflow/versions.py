"""Handles switches that have no OpenFlow version in common with the controller.

The frameworks close such a connection and log only its address. This module first sends a features
request, to identify the switch.
"""

import struct
import threading
import time
from collections.abc import Iterable, Iterator
from typing import Any

from controller_app.model.warnings import Severity, StatusWarning, make_warning
from controller_app.openflow.readback import iter_tlvs, read_uint

# These message types are the same in every version.
HELLO = 0
ERROR = 1
FEATURES_REQUEST = 5
FEATURES_REPLY = 6
WARNING_LIFETIME = 20.0  # seconds after the last attempt; Open vSwitch reconnects within 8 s
FEATURES_REPLY_TIMEOUT = 2.0  # seconds
_VERSION_BITMAP = 1  # OFPHET_VERSIONBITMAP, the hello element that lists the versions
# Before 1.3, a features reply lists the ports. By version: entry size, OFPP_LOCAL, name offset.
_PORT_LAYOUTS = {
    1: (48, b"\xff\xfe", 8),
    2: (64, b"\xff\xff\xff\xfe", 16),
    3: (64, b"\xff\xff\xff\xfe", 16),
}


def _parse_version_bitmap(hello: bytes) -> set[int]:
    """Return the versions in the bitmap of `hello`, or an empty set if it has none."""
    try:
        bitmap = read_uint(dict(iter_tlvs(hello[8:])).get(_VERSION_BITMAP, b""), 0, 4)
    except ValueError:
        return set()
    return {version for version in range(1, 32) if bitmap >> version & 1}


def _format_versions(versions: Iterable[int]) -> str:
    return ", ".join(f"1.{version - 1}" for version in sorted(versions))


def _parse_bridge_name(features: bytes) -> str:
    if features[0] in _PORT_LAYOUTS:
        size, local, name_offset = _PORT_LAYOUTS[features[0]]
        for start in range(32, len(features), size):
            if features.startswith(local, start):
                name = features[start + name_offset : start + name_offset + 16].split(b"\0")[0]
                return f"{name.decode(errors='replace')} "
    return ""


def _make_rejection_warning(code: str, switch_label: str, reason: str) -> StatusWarning:
    return make_warning(
        code, Severity.CRITICAL, "switch {subjects} {reason}", [switch_label], reason=reason
    )


class VersionMismatchHandler:
    """Identifies switches whose handshake will fail, and warns for WARNING_LIFETIME seconds."""

    def __init__(self) -> None:
        self._pending: dict[Any, tuple[float, str]] = {}  # by connection: hello time and reason
        self._rejected: dict[
            int | str, tuple[float, StatusWarning]
        ] = {}  # by datapath id, or else address
        self._lock = threading.Lock()

    def intercept_message(self, datapath: Any, message: bytes) -> bool:
        """Inspect a raw handshake message. Return True if it is consumed."""
        with self._lock:
            if datapath in self._pending:
                if message[1] == FEATURES_REPLY:
                    switch = read_uint(message, 8, 8)
                    self._record_rejection(
                        datapath, switch, f"{_parse_bridge_name(message)}(datapath id {switch}) "
                    )
                    hello_failed = struct.pack("!BBHIHH", message[0], ERROR, 12, 0, 0, 0)
                    datapath.send(hello_failed, close_socket=True)
                return True
            return message[1] == HELLO and self._handle_hello(datapath, message)

    def _handle_hello(self, datapath: Any, hello: bytes) -> bool:
        offered = set(datapath.supported_ofp_version)
        switch_versions = _parse_version_bitmap(hello)
        # Our hello has no bitmap, so the switch picks its highest version that is not above ours.
        negotiated = max(
            (v for v in switch_versions or range(1, hello[0] + 1) if v <= max(offered)),
            default=None,
        )
        if negotiated in offered:
            return False
        remedy = "; `openflow` and the other apps limit that" if len(offered) < 3 else ""
        reason = (
            f"speaks only OpenFlow {_format_versions(switch_versions or [hello[0]])}, "
            f"so it is not used: the"
            f" controller offers {_format_versions(offered)}{remedy}; "
            f"on Open vSwitch, run `ovs-vsctl set"
            " bridge NAME protocols=OpenFlow13,OpenFlow15`"
        )
        self._pending[datapath] = time.monotonic(), reason
        if negotiated is None:
            self._record_rejection(datapath, datapath.address[0])
            return False
        datapath.send(struct.pack("!BBHI", negotiated, FEATURES_REQUEST, 8, 0))
        return True

    def _record_rejection(self, datapath: Any, key: int | str, switch_name: str = "") -> None:
        since, reason = self._pending.pop(datapath)
        self._rejected[key] = (
            since,
            _make_rejection_warning(
                "version_unsupported", f"{switch_name}at {datapath.address[0]}", reason
            ),
        )

    def report_refusal(self, host: str, reason: str) -> None:
        """Record a warning for a switch at `host` that was refused before the handshake."""
        with self._lock:
            self._rejected[host] = (
                time.monotonic(),
                _make_rejection_warning("tls_mismatch", f"at {host}", reason),
            )

    def clear_warning(self, switch: int) -> None:
        """Remove the warning about `switch`, which has now connected."""
        with self._lock:
            self._rejected.pop(switch, None)

    def get_warnings(self, now: float) -> Iterator[StatusWarning]:
        """Return the warnings, and close connections whose features request has timed out."""
        with self._lock:
            cutoff = now - FEATURES_REPLY_TIMEOUT
            timed_out = [
                datapath for datapath, (since, _) in self._pending.items() if since < cutoff
            ]
            for datapath in timed_out:
                self._record_rejection(datapath, datapath.address[0])
            self._rejected = {
                key: (since, warning)
                for key, (since, warning) in self._rejected.items()
                if now - since < WARNING_LIFETIME
            }
            warnings = [warning for _, warning in self._rejected.values()]
        for datapath in timed_out:
            datapath.close()
        return iter(warnings)
