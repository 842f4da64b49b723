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

ETCD = "http://127.0.0.1:7493"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("disk", type=empty_directory)
    parser.add_argument("--binary", default="target/release/stagger")
    args, flags = parser.parse_known_args()
    with tempfile.TemporaryDirectory(dir=args.disk) as scratch:
        env = Site(args.binary, Path(scratch)).env
        etcd = [f"--listen-client-urls={ETCD}", f"--advertise-client-urls={ETCD}"]
        etcd += ["--listen-peer-urls=http://127.0.0.1:7494", f"--data-dir={scratch}/etcd"]
        own = [f"--data={scratch}/data", f"--listen={ADDRESS}", f"--etcd={ETCD}", "--log=error"]
        with (
            running("etcd", *etcd, stderr=subprocess.DEVNULL),
            running(args.binary, "scheduler", *own, env=env, stdout=subprocess.DEVNULL) as pid,
        ):
            time.sleep(4)
            scale = [f"{args.binary}-scale", f"--etcd={ETCD}", *flags]
            began, before = time.monotonic(), 0.0
            with subprocess.Popen(scale, env=env, stdout=subprocess.PIPE, text=True) as run:
                for line in run.stdout or []:
                    print(line, end="", flush=True)
                    if line.startswith("while"):
                        cores = (cpu_seconds([pid]) - before) / (time.monotonic() - began)
                        taken = f"{cores:.2f} cores and {megabytes([pid]):.0f} MB"
                    elif line.startswith("all kinds"):
                        began, before = time.monotonic(), cpu_seconds([pid])
            if run.returncode:
                raise SystemExit(run.returncode)
            print(f"with all kinds at once, the scheduler took {taken}")


if __name__ == "__main__":
    main()
