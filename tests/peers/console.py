"""Uses the console as people would: `console.py TOUR LINK STAGGER`, in a scratch directory."""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit
from urllib.request import urlopen

from browser import browser, camera, film, until
from playwright.sync_api import Page, expect

HOSTILE = "<img src=x onerror=alert(1)>"
TOUR, LINK, STAGGER = sys.argv[1:]
SITE = LINK.split("#")[0]


def stagger(*arguments: str) -> str:
    return subprocess.run([STAGGER, *arguments], check=True, stdout=subprocess.PIPE).stdout.decode()


def listing(name: str) -> Any:
    return json.loads(stagger("ls", name, "--json"))


def press(page: Page, name: str) -> None:
    page.get_by_role("button", name=name, exact=True).click()


def advances(page: Page) -> int:
    """Waits for the first screen to show three pictures, each later than the last."""
    number = -1
    for _ in range(3):
        number = until(page, f"n[0] > {number}")[0]
    return number


def pause(page: Page) -> int:
    press(page, "Pause")
    return until(page, "true")[0]


def fits(page: Page) -> None:
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth"), page.url


def count_pictures(video: bytes) -> int:
    Path("got.mp4").write_bytes(video)
    command = ["ffmpeg", "-v", "error", "-xerror", "-i", "got.mp4", "-f", "framemd5", "-"]
    lines = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.splitlines()
    return sum(line.startswith(b"0,") for line in lines)


def camera_tour() -> None:
    film(Path("main.mkv"), 600, "320x180", "-bf 0 -c:a pcm_mulaw")
    film(Path("sub.mp4"), 600, "160x90", "-bf 0")
    host = str(urlsplit(SITE).hostname)
    with (
        camera(Path("main.mkv"), host) as main,
        camera(Path("sub.mp4"), host) as sub,
        browser(viewport={"width": 1280, "height": 800}) as page,
    ):
        page.goto(LINK)
        expect(page.get_by_role("heading", name="Add your first camera")).to_be_visible()
        assert "invitation" not in page.url
        page.get_by_label("Name").fill(HOSTILE)
        page.get_by_label("Address").fill(main)
        page.get_by_label("Sub-stream").fill(sub)
        press(page, "Add camera")

        expect(page.locator("figcaption .name")).to_have_text(HOSTILE)
        advances(page)
        expect(page.locator(".badge")).to_have_text("320×180")
        page.set_viewport_size({"width": 600, "height": 800})
        expect(page.locator(".badge")).to_have_text("160×90 · sub")
        advances(page)
        page.set_viewport_size({"width": 1280, "height": 800})

        page.locator(".screen").click()
        live = page.get_by_role("button", name="Live")
        expect(live).to_have_attribute("aria-pressed", "true")
        press(page, "Sound")
        until(page, "document.querySelector('audio').webkitAudioDecodedByteCount > 8000")
        until(page, "n[0] > 300")
        paused = pause(page)
        page.keyboard.press("ArrowLeft")
        until(page, f"Math.abs(n[0] - {paused - 125}) <= 2")
        page.keyboard.press("o")
        page.keyboard.press("ArrowLeft")
        page.keyboard.press("i")
        press(page, "Faster")
        advances(page)
        press(page, "Faster")
        expect(live).to_have_attribute("aria-pressed", "true")
        assert advances(page) > paused

        press(page, "Export")
        with page.expect_download() as download:
            press(page, "Download")
        assert 125 <= count_pictures(download.value.path().read_bytes()) <= 180

        press(page, "Hold")
        page.get_by_label("Reason").fill(HOSTILE)
        press(page, "Place hold")
        expect(page.locator(".incidents")).to_contain_text(HOSTILE)
        expect(page.locator(".row .hold")).to_have_count(1)
        assert listing(HOSTILE)["holds"][0]["reason"] == HOSTILE
        press(page, "Release")
        press(page, "Release hold")
        expect(page.locator(".row .hold")).to_have_count(0)

        press(page, "Share")
        press(page, "Make link")
        shared = page.get_by_label("For a browser").input_value()
        assert count_pictures(urlopen(shared).read()) >= 125
        press(page, "Close")
        entries = json.loads(stagger("audit", "--json"))["entries"]
        actions = [entry["action"] for entry in entries]
        assert "exported" in actions and actions.count("shared") == 1, entries

        draw(page, "line", (0.5, 0.3), (0.5, 0.9))
        page.get_by_label("Name").fill("gate")
        press(page, "Save")
        analysing = page.get_by_role("button", name="Analyse as it records")
        expect(analysing).to_have_attribute("aria-pressed", "true")

        page.get_by_role("link", name="Cluster").click()
        expect(page.get_by_role("link", name=HOSTILE)).to_be_visible()
        expect(page.get_by_role("heading", name="Disks")).to_be_visible()
        assert page.locator("main img").count() == 0

        press(page, "Sign out")
        page.get_by_label("Token").fill("token-of-the-tests")
        press(page, "Sign in")
        expect(page.get_by_role("heading", name="Nodes")).to_be_visible()

        page.goto(shared)
        page.evaluate("document.querySelector('video').play()")
        advances(page)


def footage_tour() -> None:
    film(Path("yard.mp4"), 1200, "160x90", "-bf 2 -g 50")
    film(Path("old.mp4"), 2, "160x90", "-c:v mpeg2video")
    start = "2026-01-01T00:00:00Z"
    stagger("import", "yard", "yard.mp4", "--at", start, "--scan", "some")
    stagger("import", "gate", "yard.mp4", "--at", "2026-01-01T00:00:21Z")
    stagger("import", "old", "old.mp4")
    film(Path("torn.mp4"), 20, "160x90", "-bf 0 -bsf:v noise=amount=if(eq(n\\,30)\\,3\\,0)", True)
    stagger("import", "torn", "torn.mp4")
    with browser(viewport={"width": 1280, "height": 800}, timezone_id="UTC") as page:
        page.goto(LINK)
        expect(page.locator("figcaption .name")).to_have_text("demo")
        times = "document.querySelector('video').getVideoPlaybackQuality().totalVideoFrames"
        until(page, f"{times} > 25")

        page.get_by_role("link", name="old").click()
        expect(page.locator(".message")).to_contain_text("This browser cannot decode MPEG-2")

        page.goto(f"{SITE}#/play?camera=torn")
        until(page, "n[0] > 75 && n[0] < 500")

        page.goto(f"{SITE}#/play?camera=yard&at=2026-01-01T00:05:01Z")
        assert 7525 <= advances(page) < 7525 + 25 * 60
        number = pause(page)
        for key, step in [(".", 1)] * 3 + [(",", -1)] * 60:
            page.keyboard.press(key)
            number += step
            until(page, f"n[0] == {number}")

        page.get_by_label("Go to a time").fill("2026-01-01T00:10:01")
        until(page, "n[0] == 601 * 25")
        press(page, "Zoom in")
        rows = page.locator(".rows")
        rows.click(position={"x": 200, "y": 10})
        earlier = until(page, "n[0] < 590 * 25")[0]
        rows.hover(position={"x": 300, "y": 10})
        page.mouse.down()
        page.mouse.move(700, 0, steps=10)
        number = until(page, f"n[0] > {earlier} + 4000")[0]
        page.mouse.up()

        for speed, way in [("16", 1), ("-64", -1), ("4", 1), ("-1", -1), ("0.25", 1)]:
            page.get_by_label("Speed").select_option(speed)
            for _ in range(3):
                number = until(page, f"(n[0] - {number}) * {way} > 0")[0]
            assert speed == "0.25" or number % 50 == 0, (speed, number)

        page.get_by_label("Show beside").select_option("gate")
        page.get_by_label("Speed").select_option("1")
        number = until(page, "n.length == 2 && Math.abs(n[0] - n[1] - 21 * 25) <= 3")[0]
        until(page, f"n[0] > {number} + 25 && Math.abs(n[0] - n[1] - 21 * 25) <= 3")
        press(page, "Pause")
        both = until(page, "n[0] - n[1] == 21 * 25")
        press(page, "Link to this moment")
        moment = page.get_by_label("For anyone who can sign in").input_value()
        page.goto("about:blank")
        page.goto(moment)
        until(page, f"n.length == 2 && {both[0]} <= n[0] && n[0] < {both[0]} + 250")

        page.goto(f"{SITE}#/play?camera=yard&camera=gate&at=2026-01-01T00:00:17Z")
        expect(page.locator(".message").last).to_have_text("No footage at this time.")
        until(page, "n.length == 2 && n[1] > 5 && n[1] < 250")

        # Only what is near the view is listed, so a jump of months has to list more.
        page.goto(f"{SITE}#/play?camera=yard&at=2026-06-01T00:00:00Z")
        expect(page.get_by_role("button", name="Play", exact=True)).to_be_visible()
        expect(page.locator(".row .footage")).to_have_count(0)
        page.get_by_label("Go to a time").fill("2026-01-01T00:10:01")
        until(page, "n[0] == 601 * 25")
        expect(page.locator(".row .footage")).to_have_count(1)

        page.set_viewport_size({"width": 360, "height": 740})
        for path, sign in [("live", "demo"), ("play", "Select a range"), ("cluster", "Disks")]:
            page.goto(f"{SITE}#/{path}")
            expect(page.locator("main")).to_contain_text(sign)
            fits(page)


def draw(page: Page, shape: str, *points: tuple[float, float]) -> None:
    page.get_by_label("Draw").select_option(shape)
    area = page.locator(".overlay").bounding_box()
    assert area
    for x, y in points:
        page.locator(".overlay").click(position={"x": x * area["width"], "y": y * area["height"]})


def search_tour() -> None:
    """A box passes below the stripes, and is in the middle at frame 750."""
    film(Path("plain.mp4"), 60, "320x180", "")
    graph = "[0]setsar=1,drawbox=0:16:320:164:gray:fill[yard];color=red:s=20x40[it];[yard][it]"
    ffmpeg = f"ffmpeg -v error -i plain.mp4 -filter_complex {graph}overlay=150+(t-30)*40:90"
    subprocess.run(f"{ffmpeg} -t 60 -preset ultrafast -g 25 yard.mp4".split(), check=True)
    stagger("import", "yard", "yard.mp4", "--at", "2026-01-01T00:00:00Z")
    with browser(viewport={"width": 1280, "height": 800}, timezone_id="UTC") as page:
        page.goto(LINK)
        page.get_by_role("link", name="Playback").click()
        advances(page)
        draw(page, "mask", (0.01, 0.01), (0.99, 0.01), (0.99, 0.2), (0.01, 0.2))
        press(page, "Done")
        press(page, "Save")
        expect(page.locator(".overlay .mask")).to_have_count(1)
        draw(page, "line", (0.5, 0.3), (0.5, 0.9))
        page.get_by_label("Name").fill(HOSTILE)
        press(page, "Save")
        expect(page.locator(".overlay .line")).to_have_text(HOSTILE)
        stagger("analyze", "yard")
        expect(page.locator(".incidents")).to_contain_text(f"crossing, {HOSTILE}, right")
        expect(page.locator(".row .event").first).to_be_visible()

        page.get_by_role("link", name="Search").click()
        page.get_by_label("Find").select_option("crossing")
        press(page, "Search")
        expect(page.locator(".results li")).to_contain_text([HOSTILE])
        page.locator(".results a").first.click()
        assert 600 <= advances(page) < 750
        page.get_by_role("button", name="Pause").click()
        page.get_by_label("Go to a time").fill("2026-01-01T00:00:30")
        until(page, "n[0] == 750")
        until(page, "Math.abs(document.querySelector('.box rect')?.getAttribute('x') - 417) < 12")

        draw(page, "like", (0.05, 0.7), (0.95, 0.7))
        press(page, "Done")
        expect(page.locator(".results li")).to_contain_text(["yard · track"])
        page.go_back()
        advances(page)
        draw(page, "zone", (0.1, 0.3), (0.4, 0.3), (0.4, 0.9))
        press(page, "Done")
        page.get_by_label("Name").fill("porch")
        press(page, "Save")
        expect(page.locator(".overlay .zone")).to_have_text("porch")
        page.get_by_role("button", name="Pause").click()
        for time, key in (("2026-01-01T00:00:50", "i"), ("2026-01-01T00:01:10", "o")):
            page.get_by_label("Go to a time").fill(time)
            page.get_by_label("Go to a time").blur()
            page.keyboard.press(key)
        press(page, "Export")
        expect(page.locator("dialog .gaps")).to_contain_text("10 s of this range is missing")
        press(page, "Close")
        press(page, "Outlines")
        page.locator("dialog li", has_text=HOSTILE).get_by_role("button").click()
        expect(page.locator(".overlay .line")).to_have_count(0)
        rules = json.loads(stagger("scene", "show", "yard", "--json"))["rule"]
        assert rules == [{"event": "motion"}, {"event": "entering", "place": "porch"}]


{"camera": camera_tour, "footage": footage_tour, "search": search_tour}[TOUR]()
