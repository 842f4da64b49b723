#!/usr/bin/python3
"""Runs the commands of one page of docs/guide against real Stagger processes.

It fails if a command fails, or if its output no longer has the shape that the page shows. It
prints a transcript with the page's own sample paths and addresses, to paste into the page.

How a page is read:

- In a `console` block, a command follows the prompt `$ `, and its output follows the command. A
  prompt such as `beta$ ` runs it on another pretended machine, with its own home and port.
- Ids, times and quantities in the output may differ, and a line `...` stands for any lines. When a
  later command repeats an id or a token from the output, the real one is used in its place.
- Output with a line that starts with `error:` means that the command must fail.
- In an `sh` block, each line is a command that must succeed. Its output is not compared.
- A command that starts a node keeps running, and the next begins once the node is ready.
- A command that only reports, such as `stagger status`, is repeated until its output matches.
- `<!-- not run: REASON -->` on the line before a block skips that block.
- A comment that opens with the line `<!-- test` is a `console` block that readers do not see. It
  may also use `stop-node` for Ctrl-C, `await-footage STREAM SECONDS`, and the page's path `$PAGE`.

The sample camera is rtsp_server.py, which needs GStreamer, with a clip that ffmpeg makes.
"""

import argparse
import json
import re
import shlex
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

RTSP_SERVER = Path(__file__).resolve().parent / "rtsp_server.py"
POLL_SECONDS = 0.2

# What the guides' sample values stand for. All machines share one loopback address.
MACHINE_PORTS = {"alpha": 7400, "beta": 7410, "gamma": 7420}
DEFAULT_MACHINE = "alpha"
SAMPLE_HOSTS = ["127.0.0.1", "0.0.0.0", "192.168.1.10"]
SAMPLE_HOME = "/home/stagger"
SAMPLE_CAMERA = "192.168.1.64"
SAMPLE_DISK_SIZE = ":2TB"
DISK_SIZE = ":128MiB"
CAMERA_PORT = 8554

# Stands in for the player: it decodes a second of its input, and needs no screen.
FFPLAY = """#!/bin/sh
exec ffmpeg -nostdin -v error -analyzeduration 500k -i "$1" -t 1 -map 0:v -f null -
"""

PROMPT = re.compile(r"([a-z]*)\$ (.*)")
NODE_COMMAND = re.compile(r"stagger (serve|scheduler|device-manager|gateway|analytics)\b")
REPORT_COMMAND = re.compile(r"stagger (status|ls|camera ls|search|audit)\b")
NODE_ROW = re.compile(r"https?://\S+  ")
DISK_ROW = re.compile(r"[0-9a-f]{16}  ")
USAGE_ERROR = 2

# Output that differs from one run to the next. A later command may repeat an id.
NUMBER = r"\d+(?:[.,]\d+)*"
DURATION = rf"{NUMBER} ?(?:ms|s|min|m|h|d|(?:second|minute|hour|day|week|month|year)s?)(?![a-z])"
VARIABLE = re.compile(
    r"(?P<address>//[\w.]+:\d+|\b[a-z]+:\d{4}\b|\b\d+\.\d+\.\d+\.\d+(?::\d+)?)"
    r"|(?P<time>\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(?:\.\d+)?Z?)"
    r"|(?P<id>\b[0-9a-f]{16,}\b|(?<![\w/-])(?=[\w-]*\d)[\w-]{32,})"
    rf"|(?P<quantity>{NUMBER} ?(?:[kKMGT]i?)?(?:B|bit|bps)\b(?:/s)?)"
    rf"|(?P<duration>(?<![\w.]){DURATION}(?: ?{DURATION})*)"
    rf"|(?P<number>(?<![\w.]){NUMBER})"
)


class GuideError(Exception):
    """The guide and the program disagree."""


class NotYet(GuideError):
    """A disagreement that may end by itself, such as a status that still shows a repair."""


@dataclass
class Step:
    """One command of a page."""

    line_number: int
    prompt: str
    command: str
    # The output that the page shows, or None if any output will do.
    expected: list[str] | None

    @property
    def must_fail(self) -> bool:
        return any(line.startswith("error:") for line in self.expected or [])


def blocks(page: str) -> Iterator[tuple[str, list[tuple[int, str]]]]:
    """Yields the kind and the numbered lines of each block that is to be run."""
    lines = enumerate(page.splitlines(), start=1)
    previous = ""
    for _, line in lines:
        if line.startswith("```") or line == "<!-- test":
            kind = line.removeprefix("```")
            body = []
            for number, inner in lines:
                if inner in ("```", "-->"):
                    break
                body.append((number, inner))
            if kind in ("console", "sh", "<!-- test") and not previous.startswith("<!-- not run:"):
                yield kind, body
        previous = line


def read_steps(page: str) -> list[Step]:
    steps: list[Step] = []
    for kind, body in blocks(page):
        for position, (number, line) in enumerate(body):
            prompt = PROMPT.fullmatch(line)
            if position > 0 and steps[-1].command.endswith("\\"):
                steps[-1].command += f"\n{line}"
            elif kind == "sh":
                steps.append(Step(number, "", line, None))
            elif prompt:
                steps.append(Step(number, prompt[1], prompt[2], [] if kind == "console" else None))
            elif position > 0 and steps[-1].expected is not None:
                steps[-1].expected.append(line)
            else:
                raise GuideError(f"line {number} is neither a command nor a command's output")
    return steps


def shape(line: str) -> str:
    """The line with its spacing evened out, and a placeholder for each value that may vary."""
    # Two columns of status depend on the machine that the test runs on.
    line = re.sub(r"  (nothing|a disk|a machine)  ", "  <survives>  ", line)
    line = re.sub(r"  (io_uring|threads)  ", "  <io>  ", line)
    line = VARIABLE.sub(lambda found: found["address"] or f"<{found.lastgroup}>", line)
    return " ".join(line.split())


def significant(lines: list[str]) -> list[str]:
    """The lines to compare: no blank ones, and no warnings about the test's own machine."""
    kept = [line for line in lines if line.strip() and not line.startswith("  Warning: ")]
    # Status orders nodes and their disks by the nodes' random ids, so both tables are sorted here.
    for row in (NODE_ROW, DISK_ROW):
        rows = iter(sorted(filter(row.match, kept), key=shape))
        kept = [next(rows) if row.match(line) else line for line in kept]
    return kept


def pair_lines(expected: list[str], actual: list[str]) -> list[tuple[str, str]] | None:
    """Pairs each expected line with an actual line of its shape. None if they do not match."""
    if not expected:
        return None if actual else []
    if expected[0].strip() == "...":
        attempts = (pair_lines(expected[1:], actual[skip:]) for skip in range(len(actual) + 1))
        return next((pairs for pairs in attempts if pairs is not None), None)
    if not actual or shape(expected[0]) != shape(actual[0]):
        return None
    rest = pair_lines(expected[1:], actual[1:])
    return None if rest is None else [(expected[0], actual[0]), *rest]


def ids(line: str) -> list[str]:
    return [found[0] for found in VARIABLE.finditer(line) if found.lastgroup == "id"]


def replace_all(text: str, replacements: dict[str, str]) -> str:
    """Replaces in one pass, the longest first, so that no replacement is replaced again."""
    longest_first = sorted(replacements, key=len, reverse=True)
    return re.sub("|".join(map(re.escape, longest_first)), lambda m: replacements[m[0]], text)


@dataclass
class Machine:
    """A pretended machine: a home directory, a port, and at most one running node."""

    home: Path
    address: str
    environment: dict[str, str]
    node: subprocess.Popen[bytes] | None = None


@dataclass
class Site:
    """The processes and files of one run of a guide. `close` ends every process."""

    binary: Path
    host: str
    scratch: Path
    timeout: float
    machines: dict[str, Machine] = field(default_factory=dict)
    processes: list[subprocess.Popen[bytes]] = field(default_factory=list)
    # From the ids in the page's output to those of this run.
    learned: dict[str, str] = field(default_factory=dict)
    # From this run's paths and addresses to those that the page uses for them.
    samples: dict[str, str] = field(default_factory=dict)

    def prepare(self, path: Path) -> None:
        page = path.read_text()
        tools = self.scratch / "bin"
        tools.mkdir(parents=True)
        (tools / "stagger").symlink_to(self.binary)
        (tools / "ffplay").write_text(FFPLAY)
        (tools / "ffplay").chmod(0o755)
        for mount in set(re.findall(r"/mnt/(\w+)", page)):
            (self.scratch / "mnt" / mount).mkdir(parents=True)
        self.samples[f"{self.scratch}/mnt"] = "/mnt"
        self.samples[self.host] = SAMPLE_HOSTS[0]
        for name, port in MACHINE_PORTS.items():
            home = self.scratch / name
            home.mkdir()
            address = f"{self.host}:{port}"
            environment = {
                "PATH": f"{tools}:/usr/bin:/bin",
                "HOME": str(home),
                "TZ": "UTC",
                "PAGE": str(path.resolve()),
                # These replace the defaults, which may belong to a real site on this machine.
                "STAGGER_DATA": str(home / ".local/share/stagger"),
                "STAGGER_LISTEN": address,
                "STAGGER_URL": address,
            }
            self.machines[name] = Machine(home, address, environment)
            self.samples[str(home)] = SAMPLE_HOME
            if f"{name}$ " in page:
                self.samples[address] = f"{name}:7400"
                self.samples[f"{self.host}:{port + 1}"] = f"{name}:7401"
        if SAMPLE_CAMERA in page:
            self.start_camera()

    def start_camera(self) -> None:
        """Serves a clip in which a white box crosses from left to right every 4 s."""
        video = (
            "color=gray:640x360:10[back];color=white:60x120:10[box];"
            "[back][box]overlay=x='mod(t,4)*300-300':y=180"
        )
        encode = f"-f lavfi -i {shlex.quote(video)} -t 4 -c:v libx264 -preset ultrafast -g 10"
        for arguments in (f"{encode} lap.mp4", "-stream_loop 150 -i lap.mp4 -c copy camera.mp4"):
            command = ["ffmpeg", "-nostdin", "-v", "error", *shlex.split(arguments)]
            subprocess.run(command, cwd=self.scratch, check=True)
        flags = f"--host {self.host} --port {CAMERA_PORT} --path /stream1 --login admin:secret"
        camera = subprocess.Popen(
            [RTSP_SERVER, self.scratch / "camera.mp4", *flags.split()], stdout=subprocess.PIPE
        )
        self.processes.append(camera)
        if not (camera.stdout and camera.stdout.readline()):
            raise GuideError("the camera did not start")
        self.samples[f"{self.host}:{CAMERA_PORT}"] = SAMPLE_CAMERA

    def to_real(self, command: str, machine: Machine) -> str:
        """Replaces the page's sample values in a command."""
        real = {
            "/mnt/": f"{self.scratch}/mnt/",
            SAMPLE_DISK_SIZE: DISK_SIZE,
            SAMPLE_CAMERA: f"{self.host}:{CAMERA_PORT}",
            "0.0.0.0:7400": machine.address,
        }
        # A pretended machine is reached by the loopback address, so certificates must name that.
        real["stagger tls issue"] = f"stagger tls issue {self.host}"
        real |= dict.fromkeys(SAMPLE_HOSTS, self.host)
        real |= {f"{name}:7400": other.address for name, other in self.machines.items()}
        return replace_all(command, real | self.learned)

    def run(self, step: Step) -> None:
        machine = self.machines[step.prompt or DEFAULT_MACHINE]
        command = self.to_real(step.command, machine)
        output = ""
        print(f"{step.prompt}$ {step.command}", flush=True)
        if command == "stop-node":
            self.stop_node(machine)
        elif command.startswith("await-footage "):
            _, stream, seconds = command.split()
            self.retry(lambda: self.check_footage(machine, stream, float(seconds)))
        elif command.startswith(("export ", "unset ")):
            variables = self.shell(machine, f"{command}; env -0").stdout.split("\0")[:-1]
            machine.environment = dict(variable.split("=", 1) for variable in variables)
        elif NODE_COMMAND.match(command) and not step.must_fail:
            output = self.start_node(machine, step, command)
        elif REPORT_COMMAND.match(command):
            output = self.retry(lambda: self.run_command(machine, step, command))
        else:
            output = self.run_command(machine, step, command)
        print(output, end="", flush=True)

    def shell(self, machine: Machine, command: str) -> subprocess.CompletedProcess[str]:
        # `timeout` ends the whole pipeline, where `subprocess` would end only the shell.
        return subprocess.run(
            ["timeout", str(self.timeout), "bash", "-o", "pipefail", "-ec", command],
            cwd=machine.home,
            env=machine.environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            check=False,
        )

    def run_command(self, machine: Machine, step: Step, command: str) -> str:
        ended = self.shell(machine, command)
        if (ended.returncode != 0) != step.must_fail:
            # Waiting cannot mend a wrong flag.
            error = GuideError if ended.returncode == USAGE_ERROR else NotYet
            raise error(f"it exited with {ended.returncode}:\n{ended.stdout}")
        return self.compare(step, ended.stdout)

    def compare(self, step: Step, output: str) -> str:
        """Checks the output against the page's, and returns it with the page's sample values."""
        output = replace_all(output, self.samples)
        if step.expected is not None:
            pairs = pair_lines(significant(step.expected), significant(output.splitlines()))
            if pairs is None:
                shown = "\n".join(step.expected)
                raise NotYet(f"the page shows:\n{shown}\nbut the output is:\n{output}")
            for sample, real in pairs:
                self.learned.update(zip(ids(sample), ids(real), strict=True))
        return output

    def start_node(self, machine: Machine, step: Step, command: str) -> str:
        log = machine.home / "node.log"
        with log.open("wb") as file:
            node = subprocess.Popen(
                ["bash", "-c", f"exec {command}"],
                cwd=machine.home,
                env=machine.environment,
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=subprocess.STDOUT,
            )
        self.processes.append(node)
        machine.node = node

        def check_ready() -> str:
            if node.poll() is not None:
                raise GuideError(f"it exited with {node.returncode}:\n{log.read_text()}")
            if self.shell(machine, f"stagger ready --url {machine.address}").returncode != 0:
                raise NotYet(f"the node is not ready:\n{log.read_text()}")
            return self.compare(step, log.read_text())

        return self.retry(check_ready)

    def stop_node(self, machine: Machine) -> None:
        if machine.node is None:
            raise GuideError("this machine has no node to stop")
        machine.node.send_signal(signal.SIGINT)
        if machine.node.wait(self.timeout) != 0:
            raise GuideError(f"the node failed:\n{(machine.home / 'node.log').read_text()}")

    def check_footage(self, machine: Machine, stream: str, seconds: float) -> str:
        listing = self.shell(machine, f"stagger ls {stream} --json")
        spans = json.loads(listing.stdout)["spans"] if listing.returncode == 0 else []
        for span in spans:
            length = datetime.fromisoformat(span["to"]) - datetime.fromisoformat(span["from"])
            if length.total_seconds() >= seconds:
                return listing.stdout
        raise NotYet(f"there is too little footage:\n{listing.stdout}")

    def retry(self, attempt: Callable[[], str]) -> str:
        """Repeats the attempt while it raises NotYet, up to the timeout."""
        deadline = time.monotonic() + self.timeout
        while True:
            try:
                return attempt()
            except NotYet:
                if time.monotonic() > deadline:
                    raise
            time.sleep(POLL_SECONDS)

    def close(self) -> None:
        for process in self.processes:
            process.kill()
            process.wait()


def main() -> None:
    parser = argparse.ArgumentParser(description="Runs the commands of a guide.")
    parser.add_argument("binary", type=Path, help="the stagger program")
    parser.add_argument("host", help="a loopback address whose ports are free")
    parser.add_argument("scratch", type=Path, help="an empty or new directory")
    parser.add_argument("page", type=Path, help="a page of docs/guide")
    parser.add_argument("--timeout", type=float, default=90, help="seconds for each command")
    args = parser.parse_args()
    if not args.host.startswith("127."):
        parser.error(f"{args.host} is not a loopback address")
    # An exit, unlike the signal's default action, lets `close` end the nodes.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("terminated"))

    site = Site(args.binary.resolve(), args.host, args.scratch.resolve(), args.timeout)
    try:
        steps = read_steps(args.page.read_text())
        if not steps:
            raise GuideError("it has no commands to run")
        site.prepare(args.page)
        for step in steps:
            try:
                site.run(step)
            except GuideError as error:
                sys.exit(f"{args.page}:{step.line_number}: `{step.command}`: {error}")
    except GuideError as error:
        sys.exit(f"{args.page}: {error}")
    finally:
        site.close()


if __name__ == "__main__":
    main()
