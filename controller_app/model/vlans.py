"""A host port's VLAN membership. VLAN 0 holds the untagged frames of ports with no native VLAN."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PortVlans:
    """The VLANs that a host port carries, and how it tags them."""

    trunks: frozenset[int] | None = None  # the VLANs besides `native`; None means all
    native: int = 0  # the VLAN of untagged and priority-tagged frames
    is_access: bool = False  # it drops every frame that arrives with a VLAN id
    tags_native: bool = False  # frames of `native` leave tagged

    def allows_vlan(self, vlan: int) -> bool:
        """Return whether the port is a member of `vlan`."""
        if self.native and vlan in (0, self.native):
            return vlan == self.native
        return self.trunks is None or vlan in self.trunks

    def removes_tag(self, vlan: int) -> bool:
        """Return whether frames of `vlan` lose their tag when they leave by the port."""
        return bool(vlan) and vlan == self.native and not self.tags_native


ALL_VLANS = PortVlans()
NO_VLANS = PortVlans(frozenset())


def make_access_port(vlan: int) -> PortVlans:
    """Return the membership of an access port of `vlan`."""
    return PortVlans(frozenset([vlan]), vlan, is_access=True)
