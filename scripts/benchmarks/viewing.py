#!/usr/bin/env python3
"""Measures the console's live delay and its click to first picture, and what a scan costs a disk.

Give it an empty directory on a disk of its own with 4 GiB free, and run it with target/venv's
Python after scripts/install-test-tools.
"""

import argparse
import os
import random
import shutil
import statistics
import subprocess
import sys
import threading
import time
from datetime import datetime
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from harness import ADDRESS, Site, empty_directory, fresh_site
from playwright.sync_api import Page

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from browser import FRAMES_PER_SECOND, browser, camera, film, until

FLAGS = "-bf 0 -g 50 -b:v 4M -minrate 4M -maxrate 4M -bufsize 4M"
# Times the next click, until the old picture has gone and another has come.
STOPWATCH = """() => { window.timed = new Promise((resolve, reject) => {
  setTimeout(reject, 20000, "no picture came");
  addEventListener("pointerdown", () => {
    const began = performance.now();
    let hasGone = numbers()[0] < 0;
    const look = setInterval(() => {
      hasGone ||= numbers()[0] < 0;
      if (hasGone && numbers()[0] >= 0) {
        clearInterval(look);
        resolve((performance.now() - began) / 1000);
      }
    }, 2);
  }, { once: true, capture: true });
}); }"""


def spread(seconds: list[float]) -> str:
    return f"median {statistics.median(seconds):.2f} s, worst {max(seconds):.2f} s"


def live_delay(site: Site, page: Page) -> list[float]:
    """From a frame's arrival at the gateway until its pixels are in the page."""
    page.goto(f"http://{ADDRESS}/#/live")
    until(page, "n[0] > 100")
    samples = []
    for _ in range(100):
        time.sleep(0.2)
        samples.append(page.evaluate("[Date.now() / 1000, numbers()[0]]"))
    began = datetime.fromisoformat(site.json("ls", "door")["spans"][0]["from"]).timestamp()
    return [now - began - number / FRAMES_PER_SECOND for now, number in samples if number >= 0]


def clicks(page: Page) -> list[float]:
    """On the timeline, in footage that no cache has."""
    page.goto(f"http://{ADDRESS}/#/play?camera=layered")
    until(page, "true")
    footage, seconds = page.locator(".footage"), []
    width = footage.evaluate("(bar) => bar.clientWidth")
    for step in random.Random(1).sample(range(2, 48), 30):
        page.evaluate(STOPWATCH)
        footage.click(position={"x": width * step / 50, "y": 10})
        seconds.append(page.evaluate("timed"))
        time.sleep(0.5)
    return seconds


class Quiet(SimpleHTTPRequestHandler):
    def log_message(self, format: str, *args: object) -> None:
        pass


def plain_file_starts(page: Page, disk: Path, clip: Path) -> list[float]:
    """The peer: the same browser opens a minute of it, as a file on the same disk."""
    subprocess.check_call(
        [
            "ffmpeg",
            "-v",
            "error",
            "-i",
            clip,
            *["-c", "copy", "-movflags", "+faststart"],
            disk / "a.mp4",
        ]
    )
    server = ThreadingHTTPServer(("127.0.0.1", 0), partial(Quiet, directory=str(disk)))
    server.handle_error = lambda *_: None  # type: ignore[method-assign]
    threading.Thread(target=server.serve_forever, daemon=True).start()
    (disk / "index.html").write_text('<link rel="icon" href="data:,"><video muted>')
    seconds = []
    for number in range(10):
        with (disk / "a.mp4").open("rb") as file:
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        page.goto(f"http://127.0.0.1:{server.server_port}/")
        page.evaluate(STOPWATCH)
        start = f"onpointerdown = () => (document.querySelector('video').src = 'a.mp4?{number}'); 0"
        page.evaluate(start)
        page.mouse.click(5, 5)
        seconds.append(page.evaluate("timed"))
    return seconds


def reading(disk: Path) -> tuple[int, int]:
    """The bytes that its block device has read, and the milliseconds that that took."""
    device = disk.stat().st_dev
    fields = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat").read_text().split()
    return int(fields[2]) * 512, int(fields[3])


def scan_cost(site: Site, disk: Path, stream: str, speed: int) -> tuple[int, int]:
    """Of 24 s of viewing, from its start to its end."""
    before = reading(disk)
    play = [
        site.binary,
        "play",
        stream,
        f"--pace={speed}",
        "--from=+0s",
        f"--to=+{abs(speed) * 24}s",
    ]
    subprocess.check_call(play, env=site.env, stdout=subprocess.DEVNULL)
    after = reading(disk)
    return after[0] - before[0], after[1] - before[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("disk", type=empty_directory)
    parser.add_argument("--binary", default="target/release/stagger")
    args = parser.parse_args()
    disk = args.disk / "bench"
    disk.mkdir(exist_ok=True)
    with fresh_site(args.binary, [disk]) as site:
        minute, long = site.scratch / "minute.mp4", site.scratch / "long.mp4"
        film(minute, 70, "1280x720", FLAGS, is_busy=True)
        loop = ["ffmpeg", "-v", "error", "-stream_loop", "22", "-i"]
        subprocess.check_call([*loop, minute, "-c", "copy", long])
        with site.serving([disk], "3GiB"):
            site.run("import", "layered", long, "--scan=all")
            site.run("import", "plain", long)
            normal = scan_cost(site, disk, "plain", 1)
            for stream, speed in [("layered", s) for s in (4, 16, 64, -4, -64)] + [("plain", 16)]:
                size, took = scan_cost(site, disk, stream, speed)
                ratios = f"{size / normal[0]:.2f} times the bytes, {took / normal[1]:.2f} the time"
                print(f"{stream} at {speed}: {ratios} of normal play", flush=True)
            with camera(minute, "127.0.0.1") as url, browser() as page:
                site.run("camera", "add", "door", url, "--rate=4Mbps")
                page.goto(f"http://{ADDRESS}/")
                page.get_by_label("Token").fill(site.env["STAGGER_TOKEN"])
                page.keyboard.press("Enter")
                print(f"live delay: {spread(live_delay(site, page))}", flush=True)
                ours, peer = clicks(page), plain_file_starts(page, disk, minute)
        ratio = statistics.median(ours) / statistics.median(peer)
        print(f"click to picture: {spread(ours)}; {ratio:.1f} times a plain file's {spread(peer)}")
    shutil.rmtree(disk, ignore_errors=True)


if __name__ == "__main__":
    main()
