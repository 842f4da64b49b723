#!/usr/bin/env python3
"""Measures the cameras and viewers that one disk holds with no bank, a buffer and a cache.

Give it an empty directory on a hard disk with 7 GiB free, and one on a fast device with 4 GiB. It also
prints what `stagger plan` predicts from the two devices' profiles.
"""

import argparse
import json
from typing import Any

from harness import Site, empty_directory, fresh_site

DISK_SIZE, MEMORY = "7GiB", "--memory=4GiB"
CLIPS, SECONDS, POPULARITY = 100, 40, "10:90"
# For viewers. Its cache holds little more than the popular tenth of the clips.
SMALL_BANK, CACHE = "1GiB", "25%"


def predict(site: Site, status: Any, kind: str) -> Any:
    """The plan for one disk that has the clips of the benchmark."""
    flags = ["--cameras=1", "--viewers=1", f"--days={CLIPS * SECONDS}s", "--redundancy=none"]
    flags += [f"--popularity={POPULARITY}", f"--bank-cache={CACHE}", "--machine-memory=8GiB"]
    for part in ("disk", "bank"):
        for device in status[f"{part}s"]:
            size = device.get("capacity_bytes") or device["buffer_bytes"] + device["cache_bytes"]
            profile = site.scratch / f"{part}.json"
            profile.write_text(json.dumps(device["profile"]))
            flags += [f"--{part}-model={profile}", f"--{part}-size={size}B", f"--{part}-price=1"]
    return site.json("plan", *flags)[kind]


def measure(site: Site, kind: str, streams: str) -> None:
    """Offers a third more than is predicted."""
    predicted = predict(site, site.json("status"), kind)[f"most_{streams}"]
    offered = predicted * 4 // 3
    load = [f"--{streams}={offered}", f"--length={SECONDS}s"]
    if streams == "cameras":
        load += ["--viewers=0"]
    else:
        load += [f"--clips={CLIPS}", f"--popularity={POPULARITY}"]
        load += [f"--per-second={offered / (SECONDS / 2)}"]
    if kind == "cache":
        load += ["--warm-up"]
    report = site.json("bench", *load, "--redundancy=none", "--yes")
    tally = report[streams]
    held = tally["admitted"] - tally["stalled"] - tally["ended"]
    if kind == "cache":
        # Popular viewers get in long after the others have stopped, and that is another mix.
        others = report["other_viewers"]
        held = min(held, 10 * (others["admitted"] - others["stalled"] - others["ended"]))
    print(
        f"{streams}, {kind}: {held} held, {predicted} predicted; {tally} {report['causes']}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("disk", "bank"):
        parser.add_argument(name, type=empty_directory)
    parser.add_argument("--binary", default="target/release/stagger")
    parser.add_argument("--only", choices=["cameras", "viewers"])
    args = parser.parse_args()
    for streams in [args.only] if args.only else ["cameras", "viewers"]:
        bank = f"--bank={args.bank}:{'4GiB' if streams == 'cameras' else SMALL_BANK}"
        kinds = {"without_bank": [], "buffer": [bank, "--bank-cache=0%"]}
        if streams == "viewers":
            kinds["cache"] = [bank, f"--bank-cache={CACHE}"]
        with fresh_site(args.binary, [args.disk, args.bank]) as site:
            for kind, flags in kinds.items():
                with site.serving([args.disk], DISK_SIZE, MEMORY, *flags):
                    measure(site, kind, streams)


if __name__ == "__main__":
    main()
