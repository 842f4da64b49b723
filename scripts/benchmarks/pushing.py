#!/usr/bin/env python3
"""Measures the processor time for each byte that viewers get, beside nginx with `directio`.

Give it an empty directory on flash with 5 GiB free. It needs nginx.
"""

import argparse
import os
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection
from pathlib import Path

from harness import cpu_seconds, empty_directory, fresh_site, running

VIEWERS, SECONDS, RATE, PORT = 150, 24, 500_000, 7495
NGINX = """daemon off; master_process off; pid pid; error_log stderr; events {}
http { access_log off; client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .;
  uwsgi_temp_path .; scgi_temp_path .; directio 4k; directio_alignment 4k; output_buffers 2 512k;
  server { listen 127.0.0.1:%d; root .; } }"""


def fetch(viewer: int, step: int) -> None:
    """Asks for `step` seconds at a time, as they fall due."""
    connection, began = HTTPConnection("127.0.0.1", PORT), time.monotonic() + viewer / VIEWERS
    for second in range(0, SECONDS, step):
        time.sleep(max(began + second - time.monotonic(), 0))
        wanted = f"bytes={second * RATE}-{(second + step) * RATE - 1}"
        connection.request("GET", f"/{viewer}", headers={"Range": wanted})
        if len(connection.getresponse().read()) != step * RATE:
            raise SystemExit("nginx did not serve the range")


def nginx(disk: Path) -> dict[str, float]:
    costs = {}
    with tempfile.TemporaryDirectory(dir=disk) as root:
        for viewer in range(VIEWERS):
            Path(root, str(viewer)).write_bytes(os.urandom(RATE) * SECONDS)
        os.sync()
        Path(root, "conf").write_text(NGINX % PORT)
        with running("nginx", "-p", root, "-c", "conf") as pid, ThreadPoolExecutor(VIEWERS) as pool:
            time.sleep(0.5)
            for kind, step in (("a second at a time", 1), ("whole files at once", SECONDS)):
                before = cpu_seconds([pid])
                list(pool.map(fetch, range(VIEWERS), [step] * VIEWERS))
                costs[kind] = cpu_seconds([pid]) - before
    return costs


def stagger(binary: str, disk: Path) -> float:
    with fresh_site(binary, [disk]) as site, site.serving([disk], "3GiB") as pid:
        load = f"bench --viewers={VIEWERS} --length={SECONDS}s --per-second=50 --yes"
        out, text = subprocess.PIPE, subprocess.STDOUT
        with subprocess.Popen(
            [binary, *load.split()], env=site.env, stdout=out, stderr=text
        ) as run:
            lines = (line.decode().split() for line in run.stdout or [])
            next(line for line in lines if line[:1] == ["Running"])
            before = cpu_seconds([pid])
            tally = next(line for line in lines if line[:1] == ["viewers"])
            cost = cpu_seconds([pid]) - before
            list(lines)
    if tally[1:] != [str(VIEWERS), "0", "0", "0"]:
        raise SystemExit(f"not every viewer was served: {tally}")
    return cost


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("disk", type=empty_directory)
    parser.add_argument("--binary", default="target/release/stagger")
    args, gigabytes = parser.parse_args(), VIEWERS * SECONDS * RATE / 1e9
    ours = stagger(args.binary, args.disk)
    print(f"Stagger: {ours / gigabytes:.3f} s for each GB")
    for kind, cost in nginx(args.disk).items():
        print(
            f"nginx, {kind}: {cost / gigabytes:.3f} s; Stagger takes {ours / cost:.2f} times that"
        )


if __name__ == "__main__":
    main()
