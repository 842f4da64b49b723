#!/usr/bin/env python3
"""Records and plays on a cluster of real processes, while one of them is killed every few seconds.

It fails if an acknowledged frame is lost, or if the memory or the open files of the processes
that are spared have grown. It needs 3 GiB in the temporary directory, and `pip install grpcio
grpcio-tools`.
"""

import argparse
import os
import random
import secrets
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import grpc

sys.path.append(str(Path(__file__).resolve().parents[1] / "proto"))
protos: Any = grpc.protos_and_services("stagger/v1/gateway.proto")  # type: ignore[attr-defined]
messages, services = protos

TOKEN = secrets.token_hex()
LOGIN = [("authorization", f"Bearer {TOKEN}")]
SCHEDULER, MANAGERS, GATEWAYS = 7470, [7471, 7472, 7473], [7474, 7476]
SPARED = [SCHEDULER, MANAGERS[0], GATEWAYS[0]]
STREAMS, RATE, FRAME_BYTES = 8, 10, 4000


def content(stream: int, number: int) -> bytes:
    return random.Random(stream << 32 | number).randbytes(FRAME_BYTES)


def start(binary: str, scratch: Path, port: int) -> subprocess.Popen[bytes]:
    role = ["scheduler"] if port == SCHEDULER else ["gateway", f"--join=127.0.0.1:{SCHEDULER}"]
    if port in MANAGERS:
        role = ["device-manager", role[1], f"--disk={scratch}/disk-{port}:1GiB"]
    command = [binary, *role, f"--data={scratch}/{port}", f"--listen=127.0.0.1:{port}"]
    with (scratch / "log").open("ab") as log:
        env = {**os.environ, "STAGGER_TOKEN": TOKEN}
        return subprocess.Popen(command, env=env, stdout=log, stderr=log)


def record(stream: int, frames: int) -> int:
    """Keeps each frame until it is acknowledged. Returns how many were."""
    began, durable, request = time.monotonic(), 0, messages.RecordRequest

    def requests(first: int) -> Iterator[Any]:
        rate = 8 * RATE * FRAME_BYTES
        yield request(start=request.Start(stream=f"s{stream}", session=1, bits_per_second=rate))
        codec = messages.CODEC_G711_ALAW
        yield request(track=messages.Track(codec=codec, timescale=RATE, sample_rate=8000))
        for n in range(first, frames):
            time.sleep(max(began + n / RATE - time.monotonic(), 0))
            yield request(frame=messages.Frame(sequence=n, pts=n, data=content(stream, n)))

    while durable < frames and time.monotonic() < began + frames / RATE + 120:
        address = f"127.0.0.1:{random.choice(GATEWAYS)}"
        with suppress(grpc.RpcError), grpc.insecure_channel(address) as channel:
            for reply in services.GatewayStub(channel).Record(requests(durable), metadata=LOGIN):
                durable = max(durable, reply.durable_sequence)
        time.sleep(0.5)
    return durable


def play(stream: int, **span: int) -> list[int]:
    """The numbers of the frames that are as they were sent."""
    request = messages.PlayRequest(stream=f"s{stream}", best_effort=True, **span)
    with grpc.insecure_channel(f"127.0.0.1:{GATEWAYS[0]}") as channel:
        frames = (
            each.frame for each in services.GatewayStub(channel).Play(request, metadata=LOGIN)
        )
        return [frame.pts for frame in frames if frame.data == content(stream, frame.pts)]


def watch(over: threading.Event) -> None:
    while not over.wait(1):
        with suppress(grpc.RpcError):
            play(random.randrange(STREAMS), **{"from": time.time_ns() - 20 * 10**9})


def measure(process: subprocess.Popen[bytes]) -> tuple[float, int]:
    kilobytes = Path(f"/proc/{process.pid}/status").read_text().split("VmRSS:")[1].split()[0]
    return int(kilobytes) / 1024, len(os.listdir(f"/proc/{process.pid}/fd"))


def is_flat(port: int, samples: list[tuple[float, int]]) -> bool:
    """Compares the first and the last quarter of the samples."""
    quarter = max(len(samples) // 4, 1)
    (memory, files), (later_memory, later_files) = (
        [statistics.median(column) for column in zip(*part, strict=True)]
        for part in (samples[:quarter], samples[-quarter:])
    )
    print(f"{port}: {memory:.0f} to {later_memory:.0f} MB, {files:.0f} to {later_files:.0f} files")
    return later_memory <= memory * 1.1 + 4 and later_files <= files + 8


def soak(binary: str, scratch: Path, seconds: int, running: dict[int, Any]) -> bool:
    for port in [SCHEDULER, *MANAGERS, *GATEWAYS]:
        running[port], ready = start(binary, scratch, port), f"--url=127.0.0.1:{port}"
        while subprocess.run([binary, "ready", ready], capture_output=True, check=False).returncode:
            if running[port].poll() is not None:
                raise SystemExit((scratch / "log").read_text())
            time.sleep(0.2)
    began, over, kills = time.monotonic(), threading.Event(), 0
    samples: dict[int, list[tuple[float, int]]] = {port: [] for port in SPARED}
    with ThreadPoolExecutor(STREAMS + 1) as pool:
        recordings = [pool.submit(record, stream, seconds * RATE) for stream in range(STREAMS)]
        pool.submit(watch, over)
        while (passed := time.monotonic() - began) < seconds:
            time.sleep(random.uniform(2, 20))
            # The scheduler is killed at first, and measured afterwards.
            is_early = passed < seconds / 3
            for port in [] if is_early else SPARED:
                samples[port].append(measure(running[port]))
            port = random.choice([*MANAGERS[1:], GATEWAYS[1]] + [SCHEDULER] * is_early)
            running[port].kill()
            running[port].wait()
            time.sleep(random.uniform(0, 10))
            running[port], kills = start(binary, scratch, port), kills + 1
        over.set()
    acknowledged = [recording.result() for recording in recordings]
    found = [play(stream) for stream in range(STREAMS)]
    lost = sum(len({*range(n)} - {*got}) for n, got in zip(acknowledged, found, strict=True))
    print(f"{kills} kills; {sum(acknowledged)} frames acknowledged, {lost} lost")
    is_whole = all(got == list(range(seconds * RATE)) for got in found)
    print("every frame came back once, in order" if is_whole else "frames are missing or repeated")
    return all([is_whole, *(is_flat(port, samples[port]) for port in SPARED)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, default=30)
    parser.add_argument("--binary", default="target/release/stagger")
    args = parser.parse_args()
    running: dict[int, Any] = {}
    with tempfile.TemporaryDirectory() as scratch:
        try:
            sys.exit(not soak(args.binary, Path(scratch), args.minutes * 60, running))
        finally:
            for process in running.values():
                process.kill()
                process.wait()


if __name__ == "__main__":
    main()
