"""What the benchmarks share: a node to measure, and ways to measure processes."""

import json
import os
import secrets
import subprocess
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

SIZE = "3GiB"
ADDRESS = "127.0.0.1:7498"


class Site:
    def __init__(self, binary: str, scratch: Path) -> None:
        self.binary, self.scratch = binary, scratch
        self.env = {**os.environ, "STAGGER_TOKEN": secrets.token_hex(), "STAGGER_URL": ADDRESS}

    def run(self, *arguments: object) -> str:
        command = [self.binary, *map(str, arguments)]
        return subprocess.check_output(command, env=self.env, text=True)

    def json(self, *arguments: object) -> Any:
        return json.loads(self.run(*arguments, "--json"))

    @contextmanager
    def serving(self, disks: list[Path], size: str = SIZE, *flags: str) -> Iterator[int]:
        """Yields the id of the process."""
        command = [self.binary, "serve", f"--data={self.scratch}/data", f"--listen={ADDRESS}"]
        command += ["--log=error", *flags, *(f"--disk={disk}:{size}" for disk in disks)]
        with subprocess.Popen(command, env=self.env, stdout=subprocess.PIPE) as server:
            try:
                if not (server.stdout and server.stdout.readline()):
                    raise SystemExit("the server did not start")
                yield server.pid
            finally:
                server.terminate()


@contextmanager
def fresh_site(binary: str, disks: list[Path]) -> Iterator[Site]:
    with tempfile.TemporaryDirectory() as scratch:
        try:
            yield Site(binary, Path(scratch))
        finally:
            for disk in disks:
                (disk / "stagger.disk").unlink(missing_ok=True)


@contextmanager
def running(*command: object, **options: Any) -> Iterator[int]:
    """Yields the id of the process."""
    with subprocess.Popen(list(map(str, command)), stdin=subprocess.DEVNULL, **options) as process:
        try:
            yield process.pid
        finally:
            process.terminate()


def empty_directory(text: str) -> Path:
    """For an argument, as a benchmark erases the disk that it finds."""
    if any(Path(text).glob("stagger.*")):
        raise SystemExit(f"{text} holds a disk already, which this would erase; give an empty one")
    return Path(text).resolve()


def cpu_seconds(processes: Iterable[int]) -> float:
    stats = (Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split() for pid in processes)
    return sum(int(stat[11]) + int(stat[12]) for stat in stats) / os.sysconf("SC_CLK_TCK")


def megabytes(processes: Iterable[int]) -> float:
    """Their proportional set size."""
    sums = (Path(f"/proc/{pid}/smaps_rollup").read_text() for pid in processes)
    return sum(int(text.split("Pss:")[1].split()[0]) for text in sums) / 1024


def film(path: Path, seconds: int) -> Path:
    """Noisy H.264 of 4 Mbit/s, with 25 frames a second and a key frame every two seconds."""
    command = "ffmpeg -v error -y -f lavfi -i testsrc2=s=640x360:r=25:d=10,noise=alls=40:allf=t"
    command += " -b:v 4M -maxrate 4M -bufsize 2M -preset ultrafast -g 50 -sc_threshold 0"
    with tempfile.NamedTemporaryFile(suffix=".mp4") as short:
        subprocess.check_call([*command.split(), short.name])
        loop = f"ffmpeg -v error -y -stream_loop {seconds // 10 - 1} -i {short.name} -c copy"
        subprocess.check_call([*loop.split(), path])
    return path
