"""Drives the console in headless Chromium, and reads which picture it is really showing.

Films made here carry each frame's number as 16 stripes, which are read back from the page's pixels.
"""

import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from playwright.sync_api import Page, expect, sync_playwright

FRAMES_PER_SECOND = 25
# Only a test that is failing waits this long.
PATIENCE_MS = 90_000

# Defines `numbers()`: for each screen, the frame that it shows, or -1 while it has none.
READER = """
const canvas = new OffscreenCanvas(16, 1).getContext("2d", { willReadFrequently: true });
window.numberIn = (video) => {
  if (video.readyState < 2 || video.seeking || video.nextElementSibling?.hidden === false) return -1;
  canvas.reset();
  canvas.imageSmoothingEnabled = false;
  canvas.drawImage(video, 0, 0, video.videoWidth, 8, 0, 0, 16, 1);
  const pixels = canvas.getImageData(0, 0, 16, 1).data;
  if (!pixels[3]) return -1;
  return [...Array(16).keys()].reduce((sum, bit) => sum + (pixels[bit * 4] > 127) * 2 ** bit, 0);
};
window.text = () => document.body.innerText.replace(/\\s+/g, " ");
window.numbers = () => [...document.querySelectorAll("video")].map(numberIn);
"""


def film(file: Path, seconds: int, size: str, flags: str, is_busy: bool = False) -> None:
    """H.264 unless `flags` say otherwise. A busy one has a moving pattern under its stripes."""
    rate = FRAMES_PER_SECOND
    stripes = f"color=s=16x2:r={rate},format=gray,geq='255*mod(floor(N/pow(2,X)),2)'"
    graph = f"{stripes},scale={size}:flags=neighbor"
    if is_busy:
        graph = f"{graph},crop=iw:16[top];testsrc2=s={size}:r={rate}[all];[all][top]overlay"
    codec = f"-pix_fmt yuv420p -c:v libx264 -preset ultrafast -g {rate} -sc_threshold 0 {flags}"
    if "-c:a" in flags:
        graph += ";sine=r=8000"
    ffmpeg = ["ffmpeg", "-v", "error", "-filter_complex", graph, "-t", str(seconds)]
    subprocess.run([*ffmpeg, *codec.split(), str(file)], check=True)


@contextmanager
def camera(file: Path, host: str) -> Iterator[str]:
    """Serves the file over RTSP, and gives its URL."""
    command = ["/usr/bin/python3", str(Path(__file__).with_name("rtsp_server.py")), str(file)]
    with subprocess.Popen([*command, "--host", host], stdout=subprocess.PIPE) as server:
        try:
            assert server.stdout
            yield f"rtsp://{host}:{int(server.stdout.readline())}/camera"
        finally:
            server.kill()


@contextmanager
def browser(**options: Any) -> Iterator[Page]:
    """Fails at its end if the page has logged an error, opened an alert or asked another host."""
    faults: list[str] = []
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        # Chromium's own services are kept off the network.
        rules = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.*"
        chromium = playwright.chromium.launch(executable_path="/usr/bin/chromium", args=[rules])
        page = chromium.new_context(**options).new_page()
        page.set_default_timeout(PATIENCE_MS)
        page.add_init_script(READER)
        page.on("console", lambda line: faults.extend([line.text] * (line.type == "error")))
        page.on("pageerror", lambda error: faults.append(f"{error} {error.stack}"))
        page.on("dialog", lambda alert: faults.append(f"an alert: {alert.message}"))
        page.on("request", lambda sent: faults.extend([sent.url] * ("://127." not in sent.url)))
        try:
            yield page
        finally:
            chromium.close()
            assert not faults, faults


def until(page: Page, condition: str) -> list[int]:
    """Waits until JavaScript holds of `n`, the screens' numbers, and returns those."""
    found: list[int] = page.evaluate(
        f"""async () => {{
          const end = performance.now() + {PATIENCE_MS};
          for (;;) {{
            const n = numbers();
            if (n.length && n.every((each) => each >= 0) && ({condition})) return n;
            if (performance.now() > end) throw new Error(`${{n}} is not {condition}: ${{text()}}`);
            await new Promise((resolve) => setTimeout(resolve, 5));
          }}
        }}"""
    )
    return found
