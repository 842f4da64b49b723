#!/usr/bin/env python3
"""Offers one disk more viewers than it can carry, each of its own footage, beside eight exports.
Then gives a quarter and a half of them plain files on that disk, read through the page cache.

Give it an empty directory on a hard disk with 15 GiB free.
"""

import argparse
import itertools
import os
import random
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from harness import empty_directory, fresh_site

EXPORTS, SECONDS, BYTES_A_SECOND, ARRIVALS_A_SECOND = 8, 60, 500_000, 10
# A viewer of a file reads this many seconds before it shows them.
LEAD = 8


def uncache(path: Path) -> None:
    with path.open("rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def view(path: Path, arrival: float) -> tuple[float, float]:
    """How long it took to start, and how late its latest second was."""
    time.sleep(max(arrival - time.monotonic(), 0))
    with path.open("rb", buffering=0) as file:
        file.read(BYTES_A_SECOND)
        started, late = time.monotonic(), 0.0
        for due in (started + second for second in range(1, SECONDS)):
            time.sleep(max(due - LEAD - time.monotonic(), 0))
            file.read(BYTES_A_SECOND)
            late = max(late, time.monotonic() - due)
    return started - arrival, late


def copy_out(paths: list[Path], over: threading.Event) -> None:
    for path in itertools.takewhile(lambda _: not over.is_set(), itertools.cycle(paths)):
        path.read_bytes()
        uncache(path)


def plain_files(paths: list[Path], viewers: int) -> None:
    for path in paths:
        uncache(path)
    over, began = threading.Event(), time.monotonic()
    with ThreadPoolExecutor(viewers + EXPORTS) as pool:
        unwatched = paths[viewers:]
        exports = [pool.submit(copy_out, unwatched[at::EXPORTS], over) for at in range(EXPORTS)]
        try:
            arrivals = (began + number / ARRIVALS_A_SECOND for number in range(viewers))
            starts, lates = zip(*pool.map(view, paths[:viewers], arrivals), strict=True)
        finally:
            over.set()
        for export in exports:
            export.result()
    p99, stalled = sorted(starts)[viewers * 99 // 100], sum(late > 0 for late in lates)
    print(
        f"plain files: {viewers} viewers, {stalled} stalled, start-up p99 {p99:.2f} s", flush=True
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("disk", type=empty_directory)
    parser.add_argument("--binary", default="target/release/stagger")
    parser.add_argument("--viewers", type=int, default=300)
    parser.add_argument("--only", choices=["stagger", "files"])
    args = parser.parse_args()
    if args.only != "files":
        load = [f"--viewers={args.viewers}", f"--exports={EXPORTS}", f"--length={SECONDS}s"]
        with fresh_site(args.binary, [args.disk]) as site, site.serving([args.disk], "15GiB"):
            print(site.run("bench", *load, "--yes"), flush=True)
    if args.only != "stagger":
        counts, footage = (
            (args.viewers // 4, args.viewers // 2),
            os.urandom(SECONDS * BYTES_A_SECOND),
        )
        with tempfile.TemporaryDirectory(dir=args.disk) as folder:
            paths = [Path(folder, str(number)) for number in range(args.viewers + EXPORTS)]
            for path in paths:
                path.write_bytes(footage)
            # Viewers do not come in the order in which their footage lies on the disk.
            random.Random(0).shuffle(paths)
            for count in counts:
                plain_files(paths, count)


if __name__ == "__main__":
    main()
