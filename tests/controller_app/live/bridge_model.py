"""An IEEE 802.1Q bridge, as an oracle. It imports nothing from the controller.

It follows clauses 6.9 (classification), 8.6.2 (ingress filtering) and 8.6.4 (egress filtering).
VID 0 stands for the VLAN of ports that have no PVID. Two rules go beyond the standard, against
VLAN hopping: a frame whose tag is removed must have no further tag, and an access port admits no
tagged frame.
"""

from dataclasses import dataclass, field

TPIDS = b"\x81\x00", b"\x88\xa8"


@dataclass(eq=False)
class BridgePort:
    """A port, or a link aggregation group. `members` is the set of its VLANs."""

    members: set
    pvid: int = 0
    admits_tagged: bool = True
    tags_pvid: bool = False


@dataclass
class BridgeModel:
    ports: list
    filtering_database: dict = field(default_factory=dict)  # (MAC bytes, VID): port

    def forward_frame(self, ingress, frame):
        """Learn the source address, and return the frame that each port transmits."""
        addresses, rest = frame[:12], frame[12:]
        tpid, tci = b"\x81\x00", 0
        if rest[:2] in TPIDS:
            tpid, tci, rest = rest[:2], int.from_bytes(rest[2:4]), rest[4:]
        if tci & 0xFFF and not ingress.admits_tagged:
            return {}
        vid = tci & 0xFFF or ingress.pvid
        if vid not in ingress.members:
            return {}
        self.filtering_database[addresses[6:], vid] = ingress
        known_port = self.filtering_database.get((addresses[:6], vid))
        transmitted = {}
        for port in [known_port] if known_port else self.ports:
            if port is ingress or vid not in port.members:
                continue
            if vid != port.pvid or port.tags_pvid:
                transmitted[port] = addresses + tpid + (tci & 0xF000 | vid).to_bytes(2) + rest
            elif rest[:2] not in TPIDS:
                transmitted[port] = addresses + rest
        return transmitted
