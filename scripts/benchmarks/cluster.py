#!/usr/bin/env python3
"""Measures how admitted streams grow with the disks, and how fast a lost disk is rebuilt.

Give it four empty directories, each on a disk of its own with 3 GiB free. It needs ffmpeg.
"""

import argparse
import json
import time
from pathlib import Path
from typing import Any

from harness import SIZE, Site, empty_directory, film, fresh_site


def follow_repair(site: Site) -> float:
    """Waits for a repair to end, and returns its bytes a second while it was fetching."""
    samples = []
    while (progress := site.json("status")["repair"]) is not None:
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
    long = film(site.scratch / "long.mp4", 3600)
    with site.serving(disks[:2]):
        site.run("import", "hour", long, "--redundancy=mirror")
        lost = next(d["id"] for d in site.json("status")["disks"] if d["path"] == str(disks[1]))
    with site.serving(disks[:1]):
        site.run("disk", "replace", lost, f"{disks[2]}:{SIZE}", "--yes")
        began = time.monotonic()
        fetching = follow_repair(site)
        overall = long.stat().st_size / (time.monotonic() - began)
        new = next(d for d in site.json("status")["disks"] if d["path"] == str(disks[2]))
    zones = [zone["bytes_per_second"] for zone in new["profile"]["zones"]]
    idle = len(zones) / sum(1 / zone for zone in zones)
    for what, speed in (("while fetching", fetching), ("from start to end", overall)):
        print(f"repair, {what}: {speed / 1e6:.1f} MB/s, {speed / idle:.0%} of {idle / 1e6:.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("disks", nargs=4, type=empty_directory)
    parser.add_argument("--binary", default="target/release/stagger")
    parser.add_argument("--only", choices=["growth", "repair"])
    args = parser.parse_args()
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
