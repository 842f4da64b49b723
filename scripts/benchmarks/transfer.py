#!/usr/bin/env python3
"""Times imports and exports on an idle disk, beside fio, for a file and for one ten times as large.

Give it an empty directory on a hard disk with 3 GiB free. It needs ffmpeg and fio.
"""

import argparse
import json
import os
import subprocess
import tempfile
import time
from pathlib import Path

from harness import Site, empty_directory, film, fresh_site

SIZE, SECONDS = "2700MiB", (400, 4000)


def fio(file: Path, way: str) -> float:
    """Bytes a second, over the very sectors that Stagger had, as the rate goes by the zone."""
    flags = f"--name=peer --rw={way} --bs=4M --direct=1 --ioengine=libaio --iodepth=2 --end_fsync=1"
    command = ["fio", *flags.split(), f"--filename={file}", "--output-format=json"]
    return float(json.loads(subprocess.check_output(command))["jobs"][0][way]["bw_bytes"])


def timed(site: Site, *arguments: object) -> tuple[float, float]:
    """Seconds, and the command's most megabytes."""
    began, command = time.monotonic(), [site.binary, *map(str, arguments)]
    with subprocess.Popen(command, env=site.env, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"stagger {arguments[0]} failed")
    return time.monotonic() - began, usage.ru_maxrss / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("disk", type=empty_directory)
    parser.add_argument("--binary", default="target/release/stagger")
    args, results = parser.parse_args(), []
    with (
        fresh_site(args.binary, [args.disk]) as site,
        tempfile.TemporaryDirectory(dir="/dev/shm") as memory,
    ):
        with site.serving([args.disk], SIZE):
            for seconds in SECONDS:
                file = film(Path(memory, "film.mp4"), seconds)
                name, size = f"clip-{seconds}", file.stat().st_size
                results.append(("import", "write", size, *timed(site, "import", name, file)))
                file.unlink()
                results.append(("export", "read", size, *timed(site, "export", name, "-o", file)))
        peer = {way: fio(args.disk / "stagger.disk", way) for way in ("write", "read")}
    for verb, way, size, took, most in results:
        print(f"{verb} of {size / 1e6:.0f} MB: {size / took / 1e6:.0f} MB/s,", end=" ")
        print(f"{size / took / peer[way]:.0%} of fio's {peer[way] / 1e6:.0f}, in {most:.0f} MB")


if __name__ == "__main__":
    main()
