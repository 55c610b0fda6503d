"""The signed tokens that probes carry, so that only this process can make one."""

import hmac
import os
import struct

from controller_app.model.topology import SwitchPort

_TOKEN_BODY = struct.Struct("!QId")
_SIGNATURE_BYTES = 16  # bytes kept of the HMAC's 32
MAX_AGE = 10.0  # a congested port may queue a probe for seconds


class TokenSigner:
    """Makes and checks tokens with a random key that never leaves this object."""

    def __init__(self) -> None:
        self._key = os.urandom(32)

    def sign_token(self, port: SwitchPort, now: float) -> bytes:
        """Return a token that proves from which port a probe was sent, and when."""
        body = _TOKEN_BODY.pack(port.switch, port.number, now)
        return body + self._compute_signature(body)

    def verify_token(self, token: bytes, now: float) -> tuple[SwitchPort, float] | None:
        """Return the source port and send time of `token`, or None if it is invalid or expired."""
        body = token[: _TOKEN_BODY.size]
        signature = token[_TOKEN_BODY.size :]
        if not hmac.compare_digest(signature, self._compute_signature(body)):
            return None
        switch, number, sent = _TOKEN_BODY.unpack(body)
        return (SwitchPort(switch, number), sent) if now - sent <= MAX_AGE else None

    def _compute_signature(self, body: bytes) -> bytes:
        return hmac.digest(self._key, body, "sha256")[:_SIGNATURE_BYTES]
