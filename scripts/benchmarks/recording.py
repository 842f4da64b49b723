#!/usr/bin/env python3
"""Measures what RTSP cameras of 4 Mbit/s cost beside ffmpeg, and whether a great many lose a frame.

Give it an empty directory on flash with 17 GiB free. It needs ffmpeg.
"""

import argparse
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import cameras
from harness import Site, cpu_seconds, empty_directory, film, fresh_site, megabytes, running

URL = f"rtsp://127.0.0.1:{cameras.PORT}/camera"
# Each camera's footage is checked this often, which is long before the disk deletes it.
AUDIT_SECONDS = 30


def usage(processes: list[int]) -> tuple[float, float]:
    """Cores, and the most megabytes."""
    time.sleep(15)
    began, before, most = time.monotonic(), cpu_seconds(processes), 0.0
    for _ in range(12):
        time.sleep(2)
        most = max(most, megabytes(processes))
    return (cpu_seconds(processes) - before) / (time.monotonic() - began), most


def add(site: Site, count: int) -> list[str]:
    names = [f"camera-{number}" for number in range(count)]
    for name in names:
        site.run("camera", "add", name, URL, "--rate=4Mbps")
    return names


def cost(binary: str, disk: Path, count: int) -> None:
    with tempfile.TemporaryDirectory(dir=disk) as out, ExitStack() as stack:
        copy = f"ffmpeg -v fatal -rtsp_transport tcp -i {URL} -c copy -f segment -segment_time 10"
        peers = (running(*copy.split(), f"{out}/{each}-%03d.mp4") for each in range(count))
        peer = usage([stack.enter_context(each) for each in peers])
    print(f"{count} cameras, ffmpeg: {peer[0]:.3f} cores, {peer[1]:.0f} MB", flush=True)
    bank = disk / "bank"
    bank.mkdir(exist_ok=True)
    for kind in ("no bank", "a bank", "encrypted"):
        with fresh_site(binary, [disk, bank]) as site:
            key = site.scratch / "disk.key"
            if kind == "encrypted":
                site.run("disk", "key", key)
            flags = {"a bank": [f"--bank={bank}:2GiB"], "encrypted": [f"--disk-key={key}"]}
            with site.serving([disk], "4GiB", *flags.get(kind, [])) as pid:
                add(site, count)
                cores, most = usage([pid])
        print(f"  {kind}: {cores:.3f} cores ({cores / peer[0]:.2f}), {most:.0f} MB", flush=True)
    bank.rmdir()


def growth(binary: str, disk: Path) -> None:
    for count in (16, 160):
        with fresh_site(binary, [disk]) as site, site.serving([disk], "8GiB") as pid:
            add(site, count)
            cores, most = usage([pid])
        print(f"{count} cameras: {cores:.3f} cores, {most:.0f} MB", flush=True)


def crowd(binary: str, disk: Path, count: int, minutes: float) -> bool:
    """Reads all that is recorded back meanwhile, as the disk holds only minutes of it."""
    with (
        fresh_site(binary, [disk]) as site,
        site.serving([disk], "16GiB") as pid,
        tempfile.TemporaryDirectory(dir="/dev/shm") as scratch,
    ):
        seen: dict[str, set[int]] = {name: set() for name in add(site, count)}
        began, before, most = time.time(), cpu_seconds([pid]), 0.0
        checked, out = dict.fromkeys(seen, 0.0), Path(scratch, "out.mp4")
        while min(checked.values()) < began + minutes * 60 + 3:
            name = min(checked, key=checked.__getitem__)
            time.sleep(max(max(checked[name], began) + AUDIT_SECONDS - time.time(), 0))
            since = [f"--from=-{time.time() - checked[name] + 4:.0f}s"] if checked[name] else []
            checked[name] = time.time()
            site.run("export", name, *since, "-o", out, "--force")
            seen[name].update(cameras.numbers_in(out.read_bytes()))
            most = max(most, megabytes([pid])) if name.endswith("00") else most
        cores = (cpu_seconds([pid]) - before) / (time.time() - began)
        most, missed = max(most, megabytes([pid])), site.json("status")["missed_deadlines"]
    wanted = int(minutes * 60 * cameras.PER_SECOND)
    lost = sum(max(max(each) + 1 - min(each), wanted) - len(each) for each in seen.values())
    print(f"{count} cameras for {minutes} minutes: {lost} frames lost, and", end=" ")
    print(f"{sum(map(len, seen.values()))} read back; {missed} missed deadlines")
    print(f"  with the reading: {cores:.2f} cores, {most:.0f} MB")
    return lost == 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("disk", type=empty_directory)
    parser.add_argument("--binary", default="target/release/stagger")
    parser.add_argument("--only", choices=["cost", "growth", "crowd"])
    parser.add_argument("--cameras", type=int, help="64 for the cost, and 256 for the crowd")
    parser.add_argument("--minutes", type=float, default=10)
    args = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as scratch,
        running(sys.executable, cameras.__file__, film(Path(scratch, "film.h264"), 10)),
    ):
        time.sleep(1)
        if args.only in (None, "cost"):
            cost(args.binary, args.disk, args.cameras or 64)
        if args.only in (None, "growth"):
            growth(args.binary, args.disk)
        if args.only in (None, "crowd"):
            sys.exit(not crowd(args.binary, args.disk, args.cameras or 256, args.minutes))


if __name__ == "__main__":
    main()
