#!/usr/bin/env python3
"""Times listing 30 days of one stream, beside listing a folder with a file for each 10 s of them.

Give it an empty directory with 8 GiB free. It needs ffmpeg.
"""

import argparse
import os
import statistics
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

from harness import empty_directory, fresh_site

DAYS = 30


def median_seconds(work: Callable[[], object]) -> float:
    times = []
    for _ in range(9):
        began = time.monotonic()
        work()
        times.append(time.monotonic() - began)
    return statistics.median(times)


def film_month(scratch: Path) -> Path:
    """A small picture each second, so that the stream has as many blocks as a camera's."""
    hour, month = scratch / "hour.mp4", scratch / "month.mkv"
    ffmpeg: list[str | Path] = ["ffmpeg", "-v", "error"]
    subprocess.check_call(
        [*ffmpeg, "-f", "lavfi", "-i", "color=s=32x32:r=1:d=3600", "-bf", "0", hour]
    )
    loops = str(DAYS * 24 - 1)
    subprocess.check_call([*ffmpeg, "-stream_loop", loops, "-i", hour, "-c", "copy", month])
    return month


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("disk", type=empty_directory)
    parser.add_argument("--binary", default="target/release/stagger")
    args = parser.parse_args()
    with fresh_site(args.binary, [args.disk]) as site:
        with site.serving([args.disk], "7GiB"):
            site.run("import", "month", film_month(site.scratch))
        with site.serving([args.disk], "7GiB"):
            began = time.monotonic()
            site.run("ls", "month")
            first = time.monotonic() - began
            ours = median_seconds(lambda: site.run("ls", "month"))
            print(site.run("ls", "month"))
        folder = site.scratch / "segments"
        folder.mkdir()
        for number in range(DAYS * 8640):
            (folder / f"{number:07}.mp4").touch()
        files = median_seconds(lambda: sorted((f.name, f.stat()) for f in os.scandir(folder)))
    print(f"stagger ls: {ours * 1000:.0f} ms, and {first * 1000:.0f} ms straight after a restart")
    print(f"files: {files * 1000:.0f} ms, which is {files / ours:.0f} times as long")


if __name__ == "__main__":
    main()
