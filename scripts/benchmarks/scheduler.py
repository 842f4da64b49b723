#!/usr/bin/env python3
"""Starts etcd and a scheduler, and has `stagger-scale` time them under a large cluster.

Give it an empty directory on flash with 2 GiB free. Further flags go to `stagger-scale`.
"""

import argparse
import subprocess
import tempfile
import time
from pathlib import Path

from harness import ADDRESS, Site, cpu_seconds, empty_directory, megabytes, running

ETCD = "127.0.0.1:7493"
# The scheduler reaches etcd through `stagger-scale`, which can delay what it sends.
RELAY = "127.0.0.1:7495"


def measure(scale: list[str], env: dict[str, str], scheduler: int) -> None:
    """Runs `scale`, and adds what the process `scheduler` takes to its output."""
    began, before = time.monotonic(), 0.0
    with subprocess.Popen(scale, env=env, stdout=subprocess.PIPE, text=True) as run:
        for line in run.stdout or []:
            print(line, end="", flush=True)
            if line == "all kinds at once:\n":
                began, before = time.monotonic(), cpu_seconds([scheduler])
            elif line.startswith("meanwhile"):
                cores = (cpu_seconds([scheduler]) - before) / (time.monotonic() - began)
                print(
                    f"and the scheduler took {cores:.2f} cores and {megabytes([scheduler]):.0f} MB"
                )
    if run.returncode:
        raise SystemExit(run.returncode)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("disk", type=empty_directory)
    parser.add_argument("--binary", default="target/release/stagger")
    args, flags = parser.parse_known_args()
    with tempfile.TemporaryDirectory(dir=args.disk) as scratch:
        env = Site(args.binary, Path(scratch)).env
        etcd = [f"--listen-client-urls=http://{ETCD}", f"--advertise-client-urls=http://{ETCD}"]
        etcd += ["--listen-peer-urls=http://127.0.0.1:7494", f"--data-dir={scratch}/etcd"]
        scheduler = [args.binary, "scheduler", f"--data={scratch}/data", f"--listen={ADDRESS}"]
        scheduler += [f"--etcd=http://{RELAY}", "--log=error"]
        scale = [f"{args.binary}-scale", f"--etcd={ETCD}", f"--relay={RELAY}", *flags]
        with running("etcd", *etcd, stderr=subprocess.DEVNULL):
            for start in ([], ["--cold"]):
                with running(*scheduler, env=env, stdout=subprocess.DEVNULL) as pid:
                    measure(scale + start, env, pid)


if __name__ == "__main__":
    main()
