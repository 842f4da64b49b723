#!/usr/bin/env python3
"""Starts a node on the table of a full 24 TB disk, beside one on an empty disk of 64 MiB.

The disk is a sparse file in /dev/shm. Run it from the root of the repository.
"""

import argparse
import os
import subprocess
import tempfile
import time
from pathlib import Path

from harness import ADDRESS, Site


def start(binary: str, scratch: Path, disk: str) -> str:
    site = Site(binary, scratch)
    command = [binary, "serve", f"--data={tempfile.mkdtemp(dir=scratch)}", f"--listen={ADDRESS}"]
    began, command = time.monotonic(), [*command, "--log=error", f"--disk={disk}"]
    # Its scrub rightly logs that the footage is not there.
    out, log = subprocess.PIPE, subprocess.DEVNULL
    with subprocess.Popen(command, env=site.env, stdout=out, stderr=log) as server:
        try:
            if not (server.stdout and server.stdout.readline()):
                raise SystemExit("the server did not start")
            seconds = time.monotonic() - began
            # For its first looks at what may expire.
            time.sleep(20)
            used = site.json("status")["disks"][0]["used_bytes"]
            peak = Path(f"/proc/{server.pid}/status").read_text().split("VmHWM:")[1].split()[0]
        finally:
            server.terminate()
    return f"{used / 1e12:.1f} TB used: ready in {seconds:.1f} s, at most {int(peak) / 1024:.0f} MB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", default="target/release/stagger")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory(dir="/dev/shm") as scratch:
        test = "cargo test --quiet --workspace --all-features --lib -- --ignored make_a_full_disk"
        env = {**os.environ, "FULL_DISK": f"{scratch}/full"}
        subprocess.run(test.split(), env=env, check=True, stdout=subprocess.DEVNULL)
        Path(scratch, "empty").mkdir()
        subprocess.check_output([args.binary, "disk", "format", f"{scratch}/empty:64MiB"])
        for disk in ("full", "empty"):
            print(start(args.binary, Path(scratch), f"{scratch}/{disk}"))


if __name__ == "__main__":
    main()
