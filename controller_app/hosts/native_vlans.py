"""Converts the frames that the controller sends to the form that they have on a port's wire.

Inside the controller, as in the pipeline, a frame of a port's native VLAN has that VLAN's tag.
"""

from dataclasses import replace

from controller_app.model.ethernet import EthernetFrame
from controller_app.model.messages import Command, PacketOut, ReinjectPacket, SendNeighborRequest
from controller_app.model.settings import ControllerSettings
from controller_app.model.topology import SwitchPort


def remove_native_vlan(command: Command, settings: ControllerSettings) -> Command:
    """Return `command` without the native VLAN id of its port, if its frame is in that VLAN."""
    if not isinstance(command, PacketOut | ReinjectPacket | SendNeighborRequest):
        return command
    vlans = settings.get_port_vlans(SwitchPort(command.switch, command.port))
    if not vlans.native:
        return command
    if isinstance(command, SendNeighborRequest):
        is_native = command.source.vlan == vlans.native
        return replace(command, source=command.source._replace(vlan=0)) if is_native else command
    frame = command.frame
    if EthernetFrame.from_bytes(frame).vlan != vlans.native:
        return command
    if isinstance(command, ReinjectPacket):
        # A priority tag keeps the frame's priority, and keeps an inner tag from becoming its VLAN.
        return replace(command, frame=frame[:14] + bytes([frame[14] & 0xF0, 0]) + frame[16:])
    return command if vlans.tags_native else replace(command, frame=frame[:12] + frame[16:])
