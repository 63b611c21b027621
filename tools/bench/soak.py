#!/usr/bin/env python3
"""Runs a copy of a store for a long time under readers, small writes and a graph that is replaced over and over.

The readers follow a drifting log, whose phases all pass once in each window. Its queries must each be connected to a
constant. Then the writes, which use the log's predicates with new terms, change none of their answers.
"""

import argparse
import itertools
import json
import random
import re
import shutil
import statistics
import subprocess
import tempfile
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from endpoint import Endpoint, data
from stores import disk_bytes, memory, serving

CLIENTS, THINKING, WINDOWS = 32, 0.05, 6
WRITES_PER_SECOND, KEPT_WRITES = 50, 2000
REPLACED_TRIPLES, REPLACED_EVERY = 200_000, 10
WRITTEN = "SELECT (COUNT(*) AS ?n) (MAX(?i) - MIN(?i) AS ?span) { ?s <urn:soak:write> ?i }"
REPLACED = "SELECT (COUNT(*) AS ?n) (COUNT(DISTINCT ?r) AS ?m) { GRAPH <urn:soak> { ?s <urn:soak:round> ?r } }"


def answer(endpoint: Endpoint, query: str) -> tuple[float, int]:
    seconds, text = endpoint.send("query", query)
    return seconds, hash(tuple(sorted(text.split("\n"))))


@dataclass
class Soak:
    url: str
    window: float
    phases: list[list[str]]
    predicates: list[str]
    expected: dict[str, int] = field(default_factory=dict)
    start: float = 0
    times: defaultdict[int, list[float]] = field(default_factory=lambda: defaultdict(list))
    counts: Counter[str] = field(default_factory=Counter)

    def windows(self) -> float:
        return (time.monotonic() - self.start) / self.window

    def read(self, endpoint: Endpoint, _: int) -> None:
        now = self.windows()
        query = random.choice(
            self.phases[int(now % 1 * len(self.phases))] if random.random() > 0.02 else [WRITTEN, REPLACED]
        )
        seconds, found = answer(endpoint, query)
        self.times[int(now)].append(seconds)
        self.counts["wrong answers"] += found != self.expected[query]

    def write(self, endpoint: Endpoint, number: int) -> None:
        def triples(n: int) -> str:
            predicate = self.predicates[n % len(self.predicates)]
            return data(
                [[f"<urn:soak:s{n}>", predicate, f"<urn:soak:o{n}>"], [f"<urn:soak:s{n}>", "<urn:soak:write>", str(n)]]
            )

        endpoint.send("update", f"DELETE DATA {triples(number)} ; INSERT DATA {triples(number + KEPT_WRITES)}")

    def replace(self, endpoint: Endpoint, number: int) -> None:
        body = TEMPLATE.replace(b"@", str(number).encode())
        endpoint.exchange("PUT", "/store?graph=urn:soak", body, {"Content-Type": "application/n-triples"})

    def repeat(self, step: Callable[[Endpoint, int], None], pause: float) -> None:
        endpoint = Endpoint(self.url)
        for number in itertools.takewhile(lambda _: self.windows() < WINDOWS, itertools.count()):
            try:
                step(endpoint, number)
                self.counts[step.__name__ + "s"] += 1
            except (OSError, SystemExit) as error:
                print(error)
                self.counts["errors"] += 1
                endpoint = Endpoint(self.url)
            time.sleep(random.uniform(0, 2 * pause))


TEMPLATE = "".join(
    f'_:b{n} <urn:soak:round> "@" .\n_:b{n} <urn:soak:note> "note {n * 7919} of round @" .\n'
    for n in range(REPLACED_TRIPLES // 2)
).encode()


def prepare(url: str, log: Path, window: float) -> Soak:
    cases, phases = [json.loads(line) for line in log.read_text().splitlines()], defaultdict(list)
    for case in cases:
        phases[case["phase"]].append(case["query"])
    endpoint = Endpoint(url)
    predicates = endpoint.send("query", "SELECT DISTINCT ?p { ?s ?p ?o }")[1].split()[1:]
    named = {word for case in cases for word in re.findall(r"\w+", case["query"])}
    soak = Soak(url, window, list(phases.values()), [p for p in predicates if re.findall(r"\w+", p)[-1] in named])
    soak.expected = {case["query"]: answer(endpoint, case["query"])[1] for case in cases}
    for number in range(-KEPT_WRITES, 0):
        soak.write(endpoint, number)
    soak.replace(endpoint, -1)
    soak.expected |= {query: answer(endpoint, query)[1] for query in [WRITTEN, REPLACED]}
    return soak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary")
    parser.add_argument("store", type=Path)
    parser.add_argument("log", type=Path)
    parser.add_argument("--minutes", type=float, default=30)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        store, backup, fresh = (
            shutil.copytree(arguments.store, Path(folder, "store")),
            f"{folder}/backup",
            f"{folder}/fresh",
        )
        with serving([arguments.binary], store, ["--adapt", "off"]) as (url, _):
            soak = prepare(url, arguments.log, 60 * arguments.minutes / WINDOWS)
        with serving([arguments.binary], store, []) as (soak.url, pid):
            soak.start = time.monotonic()
            steps = [(soak.read, THINKING)] * CLIENTS + [
                (soak.write, 1 / WRITES_PER_SECOND),
                (soak.replace, REPLACED_EVERY),
            ]
            threads = [threading.Thread(target=soak.repeat, args=step) for step in steps]
            for thread in threads:
                thread.start()
            print(
                "| Window | Queries | p50 | p99 | Memory | Files open | Disk, median | Disk, most |\n"
                + "|---" * 8
                + "|"
            )
            for window in range(WINDOWS):
                samples = []
                while soak.windows() < window + 1:
                    samples.append(
                        (memory(pid) >> 20, len(list(Path(f"/proc/{pid}/fd").iterdir())), disk_bytes(store) >> 20)
                    )
                    time.sleep(1)
                (resident, files, disk), times = zip(*samples, strict=True), list(soak.times[window])
                cuts, median = statistics.quantiles(times, n=100), statistics.median_high
                latency = f"{len(times):,} | {cuts[49] * 1e3:.1f} ms | {cuts[98] * 1e3:.0f} ms"
                held = f"{median(resident)} MiB | {median(files)} | {median(disk)} MiB | {max(disk)} MiB"
                print(f"| {window + 1} | {latency} | {held} |", flush=True)
            size = disk_bytes(store)
            for thread in threads:
                thread.join()
            subprocess.run([arguments.binary, "verify", "--server", soak.url], check=True)
            subprocess.run([arguments.binary, "backup", "--server", soak.url, backup], check=True)
        subprocess.run([arguments.binary, "restore", "--data", fresh, backup], check=True)
        print(f"{dict(soak.counts)}\nIt ends at {size >> 20} MiB, {size / disk_bytes(Path(fresh)):.2f}× a fresh load.")
        raise SystemExit(soak.counts["errors"] + soak.counts["wrong answers"] > 0)


if __name__ == "__main__":
    main()
