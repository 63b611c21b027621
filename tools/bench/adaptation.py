#!/usr/bin/env python3
"""Replays a drifting query log on fresh copies of a store, once for each way of serving it.

Each variant is NAME=FLAGS, and the first is the one that the others are compared with. The variants take turns, each
alone on the machine, and the figures are medians over the rounds.
"""

import argparse
import json
import random
import re
import statistics
import threading
import time
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from endpoint import JSON, Endpoint, data, node, rewired
from plot import plot


@dataclass
class Replay:
    seconds: list[float] = field(default_factory=list)
    most_bytes: float = 0
    evictions: float = 0
    writes: int = 0


def write_steadily(url: str, triples: list[list[str]], rate: int, replay: Replay, stop: threading.Event) -> None:
    """Each write adds a triple, and takes away the one that was added ten writes before."""
    endpoint, start = Endpoint(url), time.perf_counter()
    while not stop.wait(max(0.0, start + replay.writes / rate - time.perf_counter())):
        new, old = ([triples[(replay.writes - back) % len(triples)]] for back in (0, 10))
        endpoint.send("update", f"DELETE DATA {data(old)} ; INSERT DATA {data(new)}")
        replay.writes += 1


def hot_triples(endpoint: Endpoint, queries: list[str]) -> list[list[str]]:
    """New triples with the predicates of the queries, each predicate as often as they use it."""
    used: Counter[str] = Counter()
    for query in queries:
        prefixes = dict(re.findall(r"PREFIX (\w*): <([^>]*)>", query))
        for name in re.findall(r"(?:[{.]) \S+ (<[^>]*>|\w*:\w+) ", query):
            prefix, _, local = name.partition(":")
            used[name if name.startswith("<") else f"<{prefixes[prefix]}{local}>"] += 1
    triples = []
    for predicate, uses in used.items():
        rows = int(endpoint.send("query", f"SELECT (COUNT(*) AS ?n) {{ ?s {predicate} ?o }}")[1].split()[1])
        triples += rewired(endpoint.sample(min(1.0, 2000 * uses / used.total() / max(rows, 1)), predicate))
    random.shuffle(triples)
    return triples


def replay_log(url: str, queries: list[str], triples: list[list[str]], rate: int) -> Replay:
    endpoint, replay, stop = Endpoint(url), Replay(), threading.Event()
    writer = threading.Thread(target=write_steadily, args=(url, triples, rate, replay, stop), daemon=True)
    if rate:
        writer.start()
    for number, query in enumerate(queries):
        seconds, body = endpoint.send("query", query, JSON)
        replay.seconds.append(seconds)
        json.loads(body)
        if number % 10 == 9:
            replay.most_bytes = max(replay.most_bytes, endpoint.metric("tropism_adapt_bytes"))
    stop.set()
    replay.evictions = endpoint.metric('tropism_adapt_decisions_total{action="evicted"}')
    if rate:
        writer.join()
    return replay


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path, help="the tropism binary")
    parser.add_argument("store", type=Path, help="a store that has not adapted; it is left as it is")
    parser.add_argument("log", type=Path, help='JSON lines, each with a "phase" and a "query"')
    parser.add_argument("variants", nargs="*", default=["off=--adapt off", "on="])
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--writes", type=int, default=0, help="small writes a second to the log's predicates")
    parser.add_argument("--plot", type=Path, help="write the time per query as SVG")
    arguments = parser.parse_intermixed_args()
    cases = [json.loads(line) for line in arguments.log.read_text().splitlines()]
    queries, phases = [case["query"] for case in cases], [case["phase"] for case in cases]
    settled = [n for n, phase in enumerate(phases) if n - phases.index(phase) >= phases.count(phase) / 2]
    variants = {name: flags.split() for name, _, flags in (variant.partition("=") for variant in arguments.variants)}
    triples = []
    if arguments.writes:
        with node(arguments.binary, arguments.store, ["--adapt", "off"]) as url:
            triples = hot_triples(Endpoint(url), queries)
    replays: dict[str, list[Replay]] = {name: [] for name in variants}
    for _ in range(arguments.rounds):
        for name, flags in variants.items():
            with node(arguments.binary, arguments.store, flags) as url:
                replays[name].append(replay_log(url, queries, triples, arguments.writes))
    print(
        "| Variant | Settled halves | Gain | Whole log | Gain | Most bytes | Evictions | Writes |\n" + "|---" * 8 + "|"
    )
    base: tuple[float, float] | None = None
    for name, runs in replays.items():
        halves = statistics.median(sum(run.seconds[n] for n in settled) for run in runs)
        whole = statistics.median(sum(run.seconds) for run in runs)
        base = base or (halves, whole)
        times = f"{halves * 1e3:.0f} ms | {base[0] / halves:.2f}x | {whole * 1e3:.0f} ms | {base[1] / whole:.2f}x"
        most, last = max(run.most_bytes for run in runs), runs[-1]
        print(f"| {name} | {times} | {most:,.0f} | {last.evictions:.0f} | {last.writes} |")
    if arguments.plot:
        medians = {
            name: [statistics.median(times) for times in zip(*(run.seconds for run in runs), strict=True)]
            for name, runs in replays.items()
        }
        arguments.plot.write_text(plot(medians, phases))


if __name__ == "__main__":
    main()
