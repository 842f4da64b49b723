#!/usr/bin/env python3
"""Times listing 3 and 30 days of a stream, beside a folder with a file for each 10 s of them.

Give it an empty directory with 8 GiB free. It needs ffmpeg.
"""

import argparse
import os
import statistics
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

from harness import empty_directory, fresh_site, megabytes


def median_seconds(work: Callable[[], object]) -> float:
    times = []
    for _ in range(9):
        began = time.monotonic()
        work()
        times.append(time.monotonic() - began)
    return statistics.median(times)


def film_days(scratch: Path, days: int) -> Path:
    """A small picture each second, so that the stream has as many blocks as a camera's."""
    hour, whole = scratch / "hour.mp4", scratch / "whole.mkv"
    ffmpeg: list[str | Path] = ["ffmpeg", "-v", "error"]
    subprocess.check_call(
        [*ffmpeg, "-f", "lavfi", "-i", "color=s=32x32:r=1:d=3600", "-bf", "0", hour]
    )
    loops = str(days * 24 - 1)
    subprocess.check_call([*ffmpeg, "-stream_loop", loops, "-i", hour, "-c", "copy", whole])
    return whole


def measure(binary: str, disk: Path, days: int) -> None:
    with fresh_site(binary, [disk]) as site:
        with site.serving([disk], "7GiB"):
            site.run("import", "long", film_days(site.scratch, days))
        with site.serving([disk], "7GiB") as pid:
            began = time.monotonic()
            site.run("ls", "long")
            first = time.monotonic() - began
            ours = median_seconds(lambda: site.run("ls", "long"))
            minute = ["--from=+2d", "--to=+2d1m", "-o", site.scratch / "minute.mp4", "--force"]
            export = median_seconds(lambda: site.run("export", "long", *minute))
            memory = megabytes([pid])
        folder = site.scratch / "segments"
        folder.mkdir()
        for number in range(days * 8640):
            (folder / f"{number:07}.mp4").touch()
        files = median_seconds(lambda: sorted((f.name, f.stat()) for f in os.scandir(folder)))
    print(f"{days} days: ls {ours * 1000:.0f} ms, and {first * 1000:.0f} ms after a restart")
    print(f"  files: {files * 1000:.0f} ms, which is {files / ours:.0f} times as long")
    print(f"  exporting a minute: {export * 1000:.0f} ms; the node has {memory:.0f} MB", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("disk", type=empty_directory)
    parser.add_argument("--binary", default="target/release/stagger")
    args = parser.parse_args()
    for days in (3, 30):
        measure(args.binary, args.disk, days)


if __name__ == "__main__":
    main()
