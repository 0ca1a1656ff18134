"""A TCP proxy on loopback that resets connections, or falls silent."""

import asyncio
import contextlib
import random
import socket
import struct

# Each direction is cut after this many bytes, so a few resets fall inside the handshakes.
LIFE_BYTES = (1, 64 * 1024)
# Without this grace, the side that speaks first would starve the other for good.
OTHER_WAY_SECONDS = 0.02


class Proxy:
    def __init__(self, target_port: int, rng: random.Random) -> None:
        self.is_resetting = False
        self.resets = 0
        self._target_port = target_port
        self._rng = rng
        self._passable = asyncio.Event()
        self._passable.set()

    async def listen(self) -> asyncio.Server:
        return await asyncio.start_server(self._serve, "127.0.0.1", 0)

    def partition(self) -> None:
        """Holds back all bytes and closes. They arrive late, as they would over TCP."""
        self._passable.clear()

    def heal(self) -> None:
        self._passable.set()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        writers = [writer]
        pumps: list[asyncio.Task[bool]] = []
        # The end of the run cancels this, which asyncio would print as an error.
        with contextlib.suppress(OSError, asyncio.CancelledError):
            await self._passable.wait()
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._target_port)
            writers.append(far_writer)
            ways = [(reader, far_writer), (far_reader, writer)]
            pumps = [asyncio.create_task(self._pump(*way)) for way in ways]
            ended, _ = await asyncio.wait(pumps, return_when=asyncio.FIRST_COMPLETED)
            await self._passable.wait()
            if any(pump.result() for pump in ended):
                await asyncio.wait(pumps, timeout=OTHER_WAY_SECONDS)
                self.resets += 1
                for each in writers:
                    reset(each)
        for pump in pumps:
            pump.cancel()
        for each in writers:
            each.close()

    async def _pump(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> bool:
        """Carries one direction. Returns whether it ended because a reset is due."""
        bytes_left = self._rng.randint(*LIFE_BYTES)
        with contextlib.suppress(OSError):
            while bytes_left > 0 and (data := await reader.read(64 * 1024)):
                await self._passable.wait()
                if self.is_resetting:
                    data = data[:bytes_left]
                    bytes_left -= len(data)
                writer.write(data)
                await writer.drain()
        return bytes_left == 0


def reset(writer: asyncio.StreamWriter) -> None:
    with contextlib.suppress(OSError):
        no_linger = struct.pack("ii", 1, 0)
        writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, no_linger)
    writer.transport.abort()
