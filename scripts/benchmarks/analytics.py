#!/usr/bin/env python3
"""Measures the analytics: how well they track, how many cameras a core carries, and searches.

It needs ffmpeg, and `pip install grpcio grpcio-tools motmetrics`. docs/reference/performance.md says where
the public data comes from. Without it, only the searches are measured.
"""

import argparse
import bisect
import json
import math
import os
import random
import sqlite3
import subprocess
import sys
import tarfile
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import grpc
from harness import ADDRESS, Site, fresh_site
from listing import median_seconds

sys.path.append(str(Path(__file__).resolve().parents[1] / "proto"))
protos: Any = grpc.protos_and_services("stagger/v1/analytics.proto")  # type: ignore[attr-defined]
START, AT = 1_700_000_000, "2023-11-14T22:13:20Z"
NOISE, DROPPED = 0.02, 0.2

Figures = Sequence[float]
# What each frame has, by id.
Frames = dict[int, dict[int, Figures]]
Picture = tuple[str, float, list[tuple[Figures, str]]]


def ffmpeg(*arguments: object) -> None:
    subprocess.check_call(["ffmpeg", "-v", "error", "-y", *map(str, arguments)])


def report(site: Site, pictures: Iterable[Picture]) -> None:
    messages, services = protos

    def observation(stream: str, seconds: float, boxes: list[tuple[Figures, str]]) -> Any:
        sides = ("left", "top", "width", "height")
        listed = [dict(zip(sides, box, strict=True), label=label) for box, label in boxes]
        nanos = START * 10**9 + round(seconds * 1e9)
        return messages.Observation(stream=stream, time=nanos, boxes=listed)

    login = [("authorization", f"Bearer {site.env['STAGGER_TOKEN']}")]
    with grpc.insecure_channel(ADDRESS) as channel:
        observations = (observation(*picture) for picture in pictures)
        services.AnalyticsStub(channel).Report(observations, metadata=login)


def blanks(site: Site, names: Iterable[str], seconds: int) -> None:
    """Tracks last only where there is footage."""
    file = site.scratch / "blank.mp4"
    ffmpeg("-f", "lavfi", "-i", f"color=s=32x32:r=1:d={seconds}", "-preset", "ultrafast", file)
    for name in names:
        site.run("import", name, file, "--at", AT)


def score(truth: Frames, found: Frames, apart: Callable[[Figures, Figures], float]) -> str:
    motmetrics = import_module("motmetrics")
    tally = motmetrics.MOTAccumulator(auto_id=True)
    for frame in sorted(truth.keys() | found.keys()):
        wanted, got = truth.get(frame, {}), found.get(frame, {})
        distances = [[apart(one, other) for other in got.values()] for one in wanted.values()]
        tally.update(list(wanted), list(got), distances)
    scores = motmetrics.metrics.create().compute(tally, metrics=["mota", "idf1"]).iloc[0]
    return f"MOTA {scores.mota:.1%}, IDF1 {scores.idf1:.1%}"


def half_overlap(a: Figures, b: Figures) -> float:
    both = math.prod(
        max(min(a[at] + a[at + 2], b[at] + b[at + 2]) - max(a[at], b[at]), 0) for at in (0, 1)
    )
    overlap = both / (a[2] * a[3] + b[2] * b[3] - both)
    return 1 - overlap if overlap >= 0.5 else math.nan


def within_a_metre(a: Figures, b: Figures) -> float:
    return math.dist(a, b) if math.dist(a, b) <= 1 else math.nan


def mot(text: str) -> Frames:
    """Rows whose seventh figure is 0 are not scored."""
    frames: Frames = defaultdict(dict)
    for number, line in enumerate(text.splitlines()):
        frame, track, *box, weight = map(float, line.split(",")[:7])
        if weight:
            frames[int(frame)][number if track < 0 else int(track)] = box
    return frames


def pets(site: Site, video: Path, truth: Path, detections: Path) -> None:
    film = site.scratch / "pets.mp4"
    ffmpeg("-r", 7, "-i", video, "-preset", "veryfast", "-crf", 20, "-g", 14, film)
    for name in ("pixels", "detections"):
        site.run("import", name, film, "--at", AT)
    site.run("analyze", "pixels")

    def fractions(box: Figures) -> Figures:
        return (box[0] - 1) / 768, (box[1] - 1) / 576, box[2] / 768, box[3] / 576

    frames = sorted(mot(detections.read_text()).items())
    boxes = ((n, [(fractions(box), "person") for box in seen.values()]) for n, seen in frames)
    report(site, (("detections", (n - 1) / 7, seen) for n, seen in boxes))
    for name in ("pixels", "detections"):
        found = mot(site.run("tracks", name, "--format", "mot"))
        print(f"PETS, from {name}: {score(mot(truth.read_text()), found, half_overlap)}")


def read_wildtrack(archive: Path) -> tuple[Frames, list[Frames]]:
    """Each person's place in metres, and for each camera the boxes whose feet are in view."""
    places: Frames = defaultdict(dict)
    views: list[Frames] = [defaultdict(dict) for _ in range(7)]
    with tarfile.open(archive) as files:
        for member in filter(lambda member: member.name.endswith(".json"), files):
            frame, file = int(Path(member.name).stem) // 5, files.extractfile(member)
            for person in json.load(file) if file else []:
                row, column = divmod(person["positionID"], 480)
                places[frame][person["personID"]] = (column * 0.025, row * 0.025)
                for view in person["views"]:
                    left, right = view["xmin"] / 1920, view["xmax"] / 1920
                    top, bottom = view["ymin"] / 1080, view["ymax"] / 1080
                    if 0 < (left + right) / 2 < 1 and 0 < bottom < 1:
                        box = (left, top, right - left, bottom - top)
                        views[view["viewNum"]][frame][person["personID"]] = box
    return places, views


def on_ground(site: Site, area: str) -> Frames:
    paths: dict[int, list[Figures]] = defaultdict(list)
    select = f"SELECT object, 2 * (time - {START}), x, y FROM ground WHERE area = '{area}'"
    for name, *waypoint in site.json("sql", f"{select} ORDER BY time")["rows"]:
        paths[name].append(waypoint)
    frames: Frames = defaultdict(dict)
    for name, path in paths.items():
        for frame in range(round(path[0][0]), round(path[-1][0]) + 1):
            at = min(bisect.bisect_left([point[0] for point in path], frame), len(path) - 1)
            a, b = path[max(at - 1, 0)], path[at]
            part = (frame - a[0]) / (b[0] - a[0] or 1)
            frames[frame][name] = [a[axis] + (b[axis] - a[axis]) * part for axis in (1, 2)]
    return frames


def wildtrack(site: Site, archive: Path) -> None:
    (places, views), chance = read_wildtrack(archive), random.Random(1)

    def spoil(box: Figures) -> Figures:
        """Each edge moves by a part of the box's size."""
        left, top, right, bottom = (
            chance.gauss(box[at % 2] + box[at % 2 + 2] * (at // 2), NOISE * box[at % 2 + 2])
            for at in range(4)
        )
        return left, top, right - left, bottom - top

    seen = [
        {n: [spoil(box) for box in view[n].values() if chance.random() > DROPPED] for n in places}
        for view in views
    ]
    areas = {"fused": list(range(7))} | {f"alone{camera}": [camera] for camera in range(7)}
    for area, cameras in areas.items():
        blanks(site, (f"{area}-{camera}" for camera in cameras), 201)
        for camera in cameras:
            pairs = [(box, places[n][who]) for n in places for who, box in views[camera][n].items()]
            scene = f"area = '{area}'\n" + "".join(
                f"[[ground]]\npicture = {[left + width / 2, top + height]}\nmetres = {[*place]}\n"
                for (left, top, width, height), place in random.Random(2).sample(pairs, 40)
            )
            (site.scratch / "scene.toml").write_text(scene)
            site.run("scene", "set", f"{area}-{camera}", site.scratch / "scene.toml")
        order = ((n, camera) for n in sorted(places) for camera in cameras)
        report(site, ((f"{area}-{c}", n / 2, [(box, "") for box in seen[c][n]]) for n, c in order))
        found = on_ground(site, area)
        shown = {
            n: {who: places[n][who] for camera in cameras for who in views[camera][n]}
            for n in places
        }
        scores = (score(truth, found, within_a_metre) for truth in (places, shown))
        print("WILDTRACK, {}: {}; of those in its view, {}".format(area, *scores))


def speed(site: Site, video: Path) -> None:
    film, names, seconds = site.scratch / "small.mp4", [f"small{n}" for n in range(8)], 159
    ffmpeg("-r", 5, "-i", video, "-s", "640x360", "-preset", "veryfast", "-g", 10, film)
    for name in names:
        site.run("import", name, film, "--at", AT)
    began = time.monotonic()
    site.run("analyze", *names)
    ours, began = len(names) * seconds / (time.monotonic() - began), time.monotonic()
    ffmpeg("-threads", 1, "-i", film, "-f", "null", "-")
    alone = seconds / (time.monotonic() - began)
    print(f"One core: {ours:.0f} cameras, which is {ours / alone:.2f} of what it can decode")


def wanderers(stream: str, chance: random.Random) -> Iterator[Picture]:
    """2,000 tracks in 1,728 s, each of which bends once."""
    paths = [[(chance.uniform(0, 0.9), chance.uniform(0, 0.8)) for _ in "abc"] for _ in range(2000)]
    for step in range(1728 * 4):
        boxes: list[tuple[Figures, str]] = []
        for number in range(max(step * 10 // 34 - 10, 0), min(step * 10 // 34 + 1, 2000)):
            leg, part = divmod((step - number * 3.4) / 16, 1)
            if 0 <= leg < 2:
                a, b = paths[number][int(leg) : int(leg) + 2]
                left, top = (a[axis] + (b[axis] - a[axis]) * part for axis in (0, 1))
                boxes.append(((left, top, 0.05, 0.1), "car" if number % 50 == 0 else "person"))
        yield stream, step / 4, boxes


def multiply(database: Path) -> int:
    """Repeats what the tracker has stored through the day, until there are a million tracks."""
    with sqlite3.connect(database) as store:
        count, last = store.execute("SELECT count(*), max(id) FROM track").fetchone()
        copies = math.ceil(1e6 / count)
        for copy in range(1, copies):
            later, more = copy * 86_400_000 // copies, copy * last
            store.executescript(f"""
                INSERT INTO track SELECT began + {later}, id + {more}, ended + {later}, stream,
                  label, heading, speed, cells, object + {more}, shape, origin
                  FROM track WHERE id <= {last};
                INSERT INTO vertex SELECT track + {more}, time + {later}, x, y, width, height
                  FROM vertex WHERE track <= {last};""")
    store.close()
    return int(count * copies)


def searches(binary: str, disk: Path) -> None:
    with fresh_site(binary, [disk]) as site:
        with site.serving([disk]):
            blanks(site, (f"camera{n}" for n in range(10)), 86_400 + 1728)
            for n in range(10):
                report(site, wanderers(f"camera{n}", random.Random(n)))
        database = site.scratch / "data/analytics.sqlite"
        print(f"{multiply(database)} tracks, in {database.stat().st_size / 1e6:.0f} MB")
        with site.serving([disk]):
            for search in [
                "camera3 --from +12h --to +13h",
                "--object 5000",
                "--label car --direction left",
                "--region 0.2,0.3;0.25,0.3;0.25,0.35",
                "--like 0.1,0.2;0.5,0.8;0.9,0.2",
                "--label absent",
                "--faster-than 90",
            ]:
                found = len(site.json("search", *search.split())["hits"])
                seconds = median_seconds(lambda: site.json("search", *search.split()))  # noqa: B023
                print(f"search {search}: {found} in {seconds * 1000:.0f} ms")
        scan = "SELECT count(DISTINCT track) FROM vertex WHERE x BETWEEN 0.2 AND 0.25"
        seconds = median_seconds(lambda: sqlite3.connect(database).execute(scan).fetchall())
        print(f"SQLite, reading every vertex: {seconds * 1000:.0f} ms")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pets", nargs=3, type=Path, metavar=("VIDEO", "TRUTH", "DETECTIONS"))
    parser.add_argument("--wildtrack", type=Path, help="a tar file with annotations_positions")
    parser.add_argument("--no-searches", action="store_true")
    parser.add_argument("--binary", default="target/release/stagger")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory(dir="target") as directory:
        disk = Path(directory).resolve()
        if not args.no_searches:
            searches(args.binary, disk)
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
        with fresh_site(args.binary, [disk]) as site, site.serving([disk]):
            if args.pets:
                pets(site, *args.pets)
                speed(site, args.pets[0])
            if args.wildtrack:
                wildtrack(site, args.wildtrack)


if __name__ == "__main__":
    main()
