#!/usr/bin/env python3
"""Records a raw H.264 clip as a camera would, and plays it back into another file.

pip install grpcio grpcio-tools
ffmpeg -f lavfi -i testsrc2=duration=4 -c:v libx264 -bf 0 clip.h264
export STAGGER_TOKEN=$(cat ~/.local/share/stagger/admin.token)
python3 examples/python/round_trip.py my-stream clip.h264 copy.h264
"""

import argparse
import os
import re
import secrets
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import grpc

sys.path.append(str(Path(__file__).resolve().parents[2] / "proto"))
protos: Any = grpc.protos_and_services("stagger/v1/gateway.proto")  # type: ignore[attr-defined]
messages, services = protos

FRAMES_PER_SECOND = 25


def pictures(clip: bytes) -> Iterator[bytes]:
    """Cuts Annex B video before the first unit of each picture."""
    start, has_slice = 0, False
    for unit in re.finditer(rb"\0?\0\0\x01(.)(?=(.))", clip, re.DOTALL):
        is_slice = unit[1][0] & 0x1F in (1, 5)
        if has_slice and (not is_slice or unit[2][0] & 0x80):
            yield clip[start : unit.start()]
            start, has_slice = unit.start(), False
        has_slice |= is_slice
    yield clip[start:]


def recording(stream: str, clip: bytes) -> Iterator[Any]:
    request = messages.RecordRequest
    # Calling again with the same session would store only the frames that are still missing.
    yield request(start=request.Start(stream=stream, session=secrets.randbits(64)))
    yield request(track=messages.Track(codec=messages.CODEC_H264, timescale=FRAMES_PER_SECOND))
    for number, data in enumerate(pictures(clip)):
        yield request(frame=messages.Frame(sequence=number, pts=number, duration=1, data=data))


def main() -> None:
    parser = argparse.ArgumentParser(description="Records a raw H.264 clip and plays it back.")
    parser.add_argument("stream")
    parser.add_argument("clip", type=Path)
    parser.add_argument("copy", type=Path)
    args = parser.parse_args()
    address = os.environ.get("STAGGER_URL", "127.0.0.1:7400").removeprefix("http://")
    login = [("authorization", f"Bearer {os.environ.get('STAGGER_TOKEN', '')}")]
    # A key frame may be larger than gRPC's usual limit of 4 MiB.
    options = [("grpc.max_receive_message_length", 17 << 20)]

    with grpc.insecure_channel(address, options) as channel:
        gateway = services.GatewayStub(channel)
        for reply in gateway.Record(recording(args.stream, args.clip.read_bytes()), metadata=login):
            print(f"{reply.durable_sequence} frames are durable")

        request = messages.PlayRequest(stream=args.stream, best_effort=True)
        with args.copy.open("wb") as copy:
            for reply in gateway.Play(request, metadata=login):
                copy.write(reply.frame.data)
    print(f"played back into {args.copy}")


if __name__ == "__main__":
    try:
        main()
    except grpc.RpcError as error:
        sys.exit(f"error: {error.details()}")
    except OSError as error:
        sys.exit(f"error: {error}")
