"""OpenFlow controller roles, with which a switch accepts changes from only one controller."""

from collections.abc import Mapping, Sequence
from typing import Any

from controller_app.model.messages import ControllerRole
from controller_app.openflow.encoder import V15

_UNDEFINED_GENERATION = 2**64 - 1  # the generation of a switch that has never had a master


def build_role_request(datapath: Any, claim: ControllerRole | None) -> Any:
    """Return a request for the role `claim`, or a query of the current role if it is None."""
    kind, generation = claim or ("nochange", 0)
    fields = {"role": getattr(datapath.ofproto, f"OFPCR_ROLE_{kind.upper()}")}
    if datapath.ofproto.OFP_VERSION >= V15:
        fields["short_id"] = 0
    return datapath.ofproto_parser.OFPRoleRequest(datapath, generation_id=generation, **fields)


def decode_role(ofp: Any, replies: Mapping[str, Sequence[Any]]) -> ControllerRole | None:
    """Return the role in the role reply, or None if there was no reply."""
    kinds = {ofp.OFPCR_ROLE_MASTER: "master", ofp.OFPCR_ROLE_SLAVE: "slave"}
    for reply in replies["Role"]:
        generation = None if reply.generation_id == _UNDEFINED_GENERATION else reply.generation_id
        return ControllerRole(kinds.get(reply.role, "equal"), generation)
    return None


def is_slave_error(ofp: Any, message: Any) -> bool:
    """Return True if `message` is an OFPBRC_IS_SLAVE error: another controller is the master."""
    if message.msg_type != ofp.OFPT_ERROR or message.type != ofp.OFPET_BAD_REQUEST:
        return False
    return bool(message.code == ofp.OFPBRC_IS_SLAVE)
