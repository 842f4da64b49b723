#!/usr/bin/env python3
"""Measures how admitted streams grow with the disks, and how fast a lost disk is rebuilt.

Give it four empty directories, each on a disk of its own with 3 GiB free. It needs ffmpeg.
"""

import argparse
import json
import os
import secrets
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

SIZE = "3GiB"
ADDRESS = "127.0.0.1:7498"


class Site:
    def __init__(self, binary: str, scratch: Path) -> None:
        self.binary, self.scratch = binary, scratch
        self.env = {**os.environ, "STAGGER_TOKEN": secrets.token_hex(), "STAGGER_URL": ADDRESS}

    def run(self, *arguments: object) -> str:
        command = [self.binary, *map(str, arguments)]
        return subprocess.check_output(command, env=self.env, text=True)

    def json(self, *arguments: object) -> Any:
        return json.loads(self.run(*arguments, "--json"))

    @contextmanager
    def serving(self, disks: list[Path], size: str = SIZE, *flags: str) -> Iterator[None]:
        command = [self.binary, "serve", f"--data={self.scratch}/data", f"--listen={ADDRESS}"]
        command += ["--log=error", *flags, *(f"--disk={disk}:{size}" for disk in disks)]
        with subprocess.Popen(command, env=self.env, stdout=subprocess.PIPE) as server:
            try:
                if not (server.stdout and server.stdout.readline()):
                    raise SystemExit("the server did not start")
                yield
            finally:
                server.terminate()

    def follow_repair(self) -> float:
        """Waits for a repair to end, and returns its bytes a second while it was fetching."""
        samples = []
        while (progress := self.json("status")["repair"]) is not None:
            if progress["done_bytes"] and progress["left_bytes"]:
                samples.append((time.monotonic(), int(progress["done_bytes"])))
            time.sleep(0.2)
        return (samples[-1][1] - samples[0][1]) / (samples[-1][0] - samples[0][0])


def growth(site: Site, disks: list[Path]) -> Any:
    """Offers half as many streams again as status has room for. Returns a disk's profile."""
    for count in (1, 2, 4):
        with site.serving(disks[:count]):
            each = site.json("status")["disks"]
            for kind, other in (("cameras", "viewers"), ("viewers", "cameras")):
                offered = sum(disk["room"][kind] for disk in each) * 3 // 2
                load = [f"--{kind}={offered}", f"--{other}=0", f"--per-second={5 * count}"]
                tally = site.json("bench", *load, "--redundancy=none", "--length=30s", "--yes")
                print(f"measured, {count} disks, {kind}: {tally[kind]}", flush=True)
    return each[0]["profile"]


def simulated_growth(site: Site, profile: Any, offered: int) -> None:
    (site.scratch / "profile.json").write_text(json.dumps(profile))
    scenario = site.scratch / "scenario.toml"
    for count in (1, 2, 4, 32, 1000):
        for kind, more in (("cameras", ""), ("viewers", f'length="30s"\nper_second={5 * count}')):
            disks = f'duration="30s"\n[[disks]]\nprofile="profile.json"\ncount={count}'
            scenario.write_text(f"{disks}\n[[{kind}]]\ncount={offered * count}\n{more}")
            tally = site.json("simulate", scenario)
            print(f"simulated, {count} disks, {kind}: {tally[kind]}", flush=True)


def repair(site: Site, disks: list[Path]) -> None:
    """Rebuilds half of a mirror, of footage at 4 Mbit/s, onto a new disk."""
    short, long = site.scratch / "short.mp4", site.scratch / "long.mp4"
    noise = "testsrc2=s=640x360:r=25,noise=alls=40:allf=t"
    rate = ["-b:v", "4M", "-maxrate", "4M", "-bufsize", "4M", "-preset", "ultrafast"]
    ffmpeg: list[str | Path] = ["ffmpeg", "-v", "error", "-y"]
    subprocess.check_call([*ffmpeg, "-f", "lavfi", "-i", noise, "-t", "20", *rate, short])
    subprocess.check_call([*ffmpeg, "-stream_loop", "179", "-i", short, "-c", "copy", long])
    with site.serving(disks[:2]):
        site.run("import", "hour", long, "--redundancy=mirror")
        lost = next(d["id"] for d in site.json("status")["disks"] if d["path"] == str(disks[1]))
    with site.serving(disks[:1]):
        site.run("disk", "replace", lost, f"{disks[2]}:{SIZE}", "--yes")
        began = time.monotonic()
        fetching = site.follow_repair()
        overall = long.stat().st_size / (time.monotonic() - began)
        new = next(d for d in site.json("status")["disks"] if d["path"] == str(disks[2]))
    zones = [zone["bytes_per_second"] for zone in new["profile"]["zones"]]
    idle = len(zones) / sum(1 / zone for zone in zones)
    for what, speed in (("while fetching", fetching), ("from start to end", overall)):
        print(f"repair, {what}: {speed / 1e6:.1f} MB/s, {speed / idle:.0%} of {idle / 1e6:.1f}")


@contextmanager
def fresh_site(binary: str, disks: list[Path]) -> Iterator[Site]:
    with tempfile.TemporaryDirectory() as scratch:
        try:
            yield Site(binary, Path(scratch))
        finally:
            for disk in disks:
                (disk / "stagger.disk").unlink(missing_ok=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("disks", nargs=4, type=lambda path: Path(path).resolve())
    parser.add_argument("--binary", default="target/release/stagger")
    parser.add_argument("--only", choices=["growth", "repair"])
    args = parser.parse_args()
    for disk in args.disks:
        if any(disk.glob("stagger.*")):
            parser.error(f"{disk} holds a disk already, which this would erase; give an empty one")
    if args.only != "repair":
        with fresh_site(args.binary, args.disks) as site:
            profile = growth(site, args.disks)
            # More than the fastest zone could carry.
            simulated_growth(site, profile, profile["zones"][0]["bytes_per_second"] // 500_000)
    if args.only != "growth":
        with fresh_site(args.binary, args.disks) as site:
            repair(site, args.disks)


if __name__ == "__main__":
    main()
