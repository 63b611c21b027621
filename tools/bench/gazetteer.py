#!/usr/bin/env python3
"""Measures what adaptation gains on real data, over the whole log of a gazetteer and dictionary site.

It builds a graph of GeoNames, CLDR and WordNet, generates the log, and replays it from one client on fresh copies of
the store, with adaptation off and with the default settings in turn. It exits with 1 if a request fails or an answer
differs. The first run fetches its packages with pip, apt-get and dpkg-deb, and installs nothing.
"""

import argparse
import hashlib
import http.client
import json
import shutil
import statistics
import sys
from dataclasses import dataclass
from pathlib import Path

from atlas_store import atlas_store
from endpoint import JSON, Endpoint, node
from gazetteer_log import PHASE_LENGTH, PHASES, Request, generate, save
from plot import plot

VARIANTS = {"off": ["--adapt", "off"], "on": []}


@dataclass
class Replay:
    """For each request of the log, its time and a digest of its answer."""

    seconds: list[float]
    digests: list[bytes]


def digest(request: Request, body: str) -> bytes:
    """The same for two answers that differ only in the order of their rows."""
    if request.kind == "query":
        answer = json.loads(body)
        rows = sorted(json.dumps(row, sort_keys=True) for row in answer["results"]["bindings"])
        body = json.dumps([answer["head"]["vars"], rows])
    return hashlib.sha256(body.encode()).digest()


def replay_log(url: str, log: list[Request]) -> Replay:
    endpoint = Endpoint(url)
    times = []
    bodies = []
    for line, request in enumerate(log, 1):
        try:
            seconds, body = endpoint.send(request.kind, request.text, JSON)
        except (SystemExit, OSError, http.client.HTTPException) as error:
            raise SystemExit(f"line {line} of the log ({request.name}) failed: {error}") from error
        times.append(seconds)
        bodies.append(body)
    # The answers are parsed afterwards, since a pause between requests would be free time for the node to build in.
    return Replay(times, [digest(request, body) for request, body in zip(log, bodies, strict=True)])


def check_answers(log: list[Request], expected: Replay, found: Replay) -> None:
    different = [n for n in range(len(log)) if found.digests[n] != expected.digests[n]]
    if different:
        first = "".join(f"\n  line {n + 1} of the log ({log[n].name})" for n in different[:10])
        raise SystemExit(f"{len(different)} answers differ from those of the first replay, starting with:{first}")


def measure(binary: Path, store: Path, log: list[Request], rounds: int) -> dict[str, list[Replay]]:
    replays: dict[str, list[Replay]] = {name: [] for name in VARIANTS}
    for number in range(1, rounds + 1):
        for name, flags in VARIANTS.items():
            print(f"Round {number} of {rounds}, adaptation {name}", file=sys.stderr)
            with node(binary, store, flags) as url:
                replay = replay_log(url, log)
            replays[name].append(replay)
            check_answers(log, replays["off"][0], replay)
    return replays


def parts(log: list[Request]) -> dict[str, list[int]]:
    """The positions of the requests that each row of the table adds up."""
    settled = [n for n in range(len(log)) if n % PHASE_LENGTH >= PHASE_LENGTH / 2]
    first_seen: dict[str, int] = {}
    for n, request in enumerate(log):
        first_seen.setdefault(request.text, n)
    return {
        "Whole log": list(range(len(log))),
        "Settled halves of the phases": settled,
        "Settled, unseen queries": [n for n in settled if log[n].kind == "query" and first_seen[log[n].text] == n],
        "Writes": [n for n, request in enumerate(log) if request.kind == "update"],
    }


def median_seconds(replays: list[Replay], positions: list[int]) -> float:
    return statistics.median(sum(replay.seconds[n] for n in positions) for replay in replays)


def print_table(log: list[Request], replays: dict[str, list[Replay]]) -> None:
    print("| Part | Requests | Off | On | Gain |\n|---|--:|--:|--:|--:|")
    for name, positions in parts(log).items():
        off = median_seconds(replays["off"], positions)
        on = median_seconds(replays["on"], positions)
        print(f"| {name} | {len(positions):,} | {off * 1e3:,.0f} ms | {on * 1e3:,.0f} ms | {off / on:.2f}x |")


def draw(replays: dict[str, list[Replay]]) -> str:
    # A build slows different requests from round to round. A mean keeps that cost, where a median would hide it.
    means = {
        name: [statistics.mean(times) for times in zip(*(run.seconds for run in runs), strict=True)]
        for name, runs in replays.items()
    }
    phases = [name for name in PHASES for _ in range(PHASE_LENGTH)]
    return plot(means, phases, unit="request", logarithmic=True)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path, help="the tropism binary")
    parser.add_argument(
        "--work",
        type=Path,
        default=Path(__file__).resolve().parents[2] / "target" / "gazetteer",
        help="the folder that keeps the graph, the store and the log, about 750 MB (default: target/gazetteer)",
    )
    parser.add_argument("--plot", type=Path, help="write the time per request as SVG")
    parser.add_argument("--rounds", type=int, default=3, help="the figures are medians over these (default: 3)")
    parser.add_argument("--seed", type=int, default=1, help="the seed of the log (default: 1)")
    arguments = parser.parse_args()
    # The binary may be given as a path or as a command on the PATH.
    binary = shutil.which(arguments.binary.resolve()) or shutil.which(arguments.binary)
    if not binary:
        parser.error(f"{arguments.binary} is not a program")
    arguments.binary = Path(binary)
    if arguments.rounds < 1:
        parser.error("--rounds must be at least 1")
    return arguments


def main() -> None:
    arguments = parse_arguments()
    store = atlas_store(arguments.binary, arguments.work)
    with node(arguments.binary, store, VARIANTS["off"]) as url:
        log = generate(Endpoint(url), arguments.seed)
    path = arguments.work / f"log-{arguments.seed}.jsonl"
    save(log, path)
    print(f"Wrote {path}", file=sys.stderr)
    replays = measure(arguments.binary, store, log, arguments.rounds)
    print_table(log, replays)
    if arguments.plot:
        arguments.plot.parent.mkdir(parents=True, exist_ok=True)
        arguments.plot.write_text(draw(replays))


if __name__ == "__main__":
    main()
