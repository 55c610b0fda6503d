"""An OpenFlow proxy that determines, from the messages alone, which controller made each change.

A change is applied once a later barrier is answered and the change got no error. It counts as a
second writer's if, when it was sent, its connection was not the switch's current master.
"""

import asyncio
import struct
import threading
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import suppress
from functools import partial

from controller_switches import BARRIER, FEATURES, FLOW_MOD, GROUP_MOD, HEADER, METER_MOD

ERROR, ROLE_REPLY, MASTER = 1, 25, 2
PORT_OFFSET = 100  # the relay for a controller listens this far above its port


async def _forward_messages(
    reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> AsyncIterator[tuple[int, int, bytes]]:
    with suppress(OSError, EOFError):
        while True:
            head = await reader.readexactly(HEADER.size)
            _, message_type, length, xid = HEADER.unpack(head)
            body = await reader.readexactly(length - HEADER.size)
            yield message_type, xid, body
            if not writer.is_closing():
                writer.write(head + body)
    writer.close()


class WriteAuditor:
    def __init__(self, *ports: int) -> None:
        self.targets = [f"tcp:127.0.0.1:{port + PORT_OFFSET}" for port in ports]
        self.changes: Counter[str] = Counter()  # made, refused, or by a second writer
        self._masters: dict[int, object] = {}
        threading.Thread(target=asyncio.run, args=(self._serve_ports(ports),), daemon=True).start()

    async def _serve_ports(self, ports: tuple[int, ...]) -> None:
        servers = [
            await asyncio.start_server(
                partial(self._relay_connection, port), "127.0.0.1", port + PORT_OFFSET
            )
            for port in ports
        ]
        await asyncio.gather(*(server.serve_forever() for server in servers))

    async def _relay_connection(
        self, port: int, from_switch: asyncio.StreamReader, switch: asyncio.StreamWriter
    ) -> None:
        try:
            from_controller, controller = await asyncio.open_connection("127.0.0.1", port)
        except OSError:
            switch.close()
            return
        dpid, sent = -1, {}

        async def relay_requests() -> None:
            async for message_type, xid, _ in _forward_messages(from_controller, switch):
                if message_type in (FLOW_MOD, GROUP_MOD, METER_MOD):
                    is_master = self._masters.get(dpid) is switch
                    sent[xid] = "made" if is_master else "made by a second writer"

        async def relay_replies() -> None:
            nonlocal dpid
            async for message_type, xid, body in _forward_messages(from_switch, controller):
                if message_type == FEATURES + 1:
                    (dpid,) = struct.unpack_from("!Q", body)
                elif message_type == ROLE_REPLY and struct.unpack_from("!I", body) == (MASTER,):
                    self._masters[dpid] = switch
                elif message_type == ERROR and xid in sent:
                    sent[xid] = "refused"
                elif message_type == BARRIER + 1:
                    self.changes.update(sent.pop(k) for k in list(sent) if k < xid)

        await asyncio.gather(relay_requests(), relay_replies())
