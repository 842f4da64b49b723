"""Any number of RTSP cameras on loopback, which send one film in a loop with its frames numbered."""

import asyncio
import base64
import itertools
import re
import struct
import sys
import time
from pathlib import Path

PORT, PER_SECOND, PACKET = 7496, 25, 1400
# Cameras are in so many groups, which send at different moments of a frame.
GROUPS = 8
# A camera gives up on a recorder that is further behind.
BACKLOG = 4 << 20
UUID = b"stagger-frame-id"


def numbers_in(footage: bytes) -> list[int]:
    return [int(digits) for digits in re.findall(UUID + rb"(\d{8})", footage)]


def packets(unit: bytes) -> list[bytes]:
    if len(unit) <= PACKET + 1:
        return [unit]
    starts = range(1, len(unit), PACKET)
    marks = {starts[0]: 0x80, starts[-1]: 0x40}
    kind, header = unit[0] & 0x1F, unit[0] & 0xE0 | 28
    return [bytes([header, marks.get(at, 0) | kind]) + unit[at : at + PACKET] for at in starts]


class Farm:
    def __init__(self, raw: bytes) -> None:
        units = [unit.rstrip(b"\0") for unit in raw.split(b"\0\0\1")[1:]]
        sets = [next(unit for unit in units if unit[0] & 0x1F == kind) for kind in (7, 8)]
        self.sets = ",".join(base64.b64encode(unit).decode() for unit in sets)
        self.frames = [packets(unit) for unit in units if unit[0] & 0x1F in (1, 5)]
        self.groups: list[set[asyncio.StreamWriter]] = [set() for _ in range(GROUPS)]
        self.turns = itertools.cycle(self.groups)

    async def send(self) -> None:
        began, sequence = time.monotonic(), itertools.count()
        for number, frame in enumerate(itertools.cycle(self.frames)):
            parts = [b"\x06\x05\x18" + UUID + b"%08d\x80" % number, *frame]
            stamp, data = number * 90_000 // PER_SECOND % 2**32, bytearray()
            for left, part in zip(reversed(range(len(parts))), parts, strict=True):
                head = (12 + len(part), 0x80, 96 if left else 224, next(sequence) % 2**16, stamp)
                data += b"$\0" + struct.pack(">HBBHI4x", *head) + part
            for turn, group in enumerate(self.groups):
                await asyncio.sleep(
                    began + (number + turn / GROUPS) / PER_SECOND - time.monotonic()
                )
                for out in group:
                    if out.is_closing() or out.transport.get_write_buffer_size() > BACKLOG:
                        out.transport.abort()
                    else:
                        out.write(data)

    async def answer(self, requests: asyncio.StreamReader, out: asyncio.StreamWriter) -> None:
        sdp = "v=0\r\ns=camera\r\nt=0 0\r\nm=video 0 RTP/AVP 96\r\na=rtpmap:96 H264/90000\r\n"
        sdp += f"a=fmtp:96 packetization-mode=1;sprop-parameter-sets={self.sets}\r\na=control:v\r\n"
        described = f"Content-Type: application/sdp\r\nContent-Length: {len(sdp)}\r\n\r\n{sdp}"
        set_up = "Session: 1\r\nTransport: RTP/AVP/TCP;unicast;interleaved=0-1\r\n\r\n"
        group = next(self.turns)
        try:
            while True:
                # Reports from the receiver come in between, and are passed over.
                request = await requests.readuntil(b"\r\n\r\n")
                if found := re.search(rb"([A-Z_]+) rtsp:.*CSeq: *(\d+)", request, re.DOTALL):
                    rest = {b"DESCRIBE": described, b"SETUP": set_up}.get(found[1], "\r\n")
                    out.write(b"RTSP/1.0 200 OK\r\nCSeq: %b\r\n%b" % (found[2], rest.encode()))
                    if found[1] == b"PLAY":
                        group.add(out)
        except (OSError, asyncio.IncompleteReadError):
            group.discard(out)
            out.close()

    async def serve(self) -> None:
        async with await asyncio.start_server(self.answer, "127.0.0.1", PORT, backlog=1024):
            await self.send()


if __name__ == "__main__":
    asyncio.run(Farm(Path(sys.argv[1]).read_bytes()).serve())
