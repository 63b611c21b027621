#!/usr/bin/env python3
"""Replays a drifting query log on fresh copies of a cluster, once for each way of serving it.

Each variant is NAME=FLAGS, and the first is the one that the others are compared with. The queries go to the last node,
a follower. The figures are for the second half of each phase, and are medians over the rounds.
"""

import argparse
import itertools
import json
import shutil
import statistics
import subprocess
import tempfile
from collections import Counter
from pathlib import Path

from endpoint import JSON
from nodes import Nodes

COUNTERS = ["tropism_exchange_bytes_total", "tropism_exchanges_total", "tropism_gathered_bytes_total"]


def replay(nodes: Nodes, phases: list[list[str]]) -> dict[str, float]:
    endpoint = nodes.endpoint(len(nodes.urls) - 1)
    data, figures = sum(nodes.metrics("tropism_live_bytes")), dict.fromkeys(["settled", "whole", *COUNTERS], 0.0)

    def ask(queries: list[str]) -> float:
        answers = (endpoint.send("query", query, JSON) for query in queries)
        return sum(seconds for seconds, body in answers if json.loads(body))

    for queries in phases:
        warming = ask(queries[: len(queries) // 2])
        before = {name: sum(nodes.metrics(name)) for name in COUNTERS}
        settled = ask(queries[len(queries) // 2 :])
        grown = {name: sum(nodes.metrics(name)) - before[name] for name in COUNTERS}
        for name, value in (grown | {"settled": settled, "whole": warming + settled}).items():
            figures[name] += value
    copied = Counter[int]()
    for table in json.loads(nodes.run("tables", "--json")):
        copied.update({part["node"]: part["bytes"] for part in (table["replica"] or {"nodes": []})["nodes"]})
    return figures | {"ratio": copied.total() / data, "most": max(nodes.metrics("tropism_adapt_bytes"))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path, help="the tropism binary")
    parser.add_argument("graph", help="a file to load")
    parser.add_argument("log", type=Path, help='JSON lines, each with a "phase" and a "query"')
    parser.add_argument("variants", nargs="*", default=["off=--adapt off", "on="])
    parser.add_argument("--nodes", type=int, default=4)
    parser.add_argument("--round-trip", type=float, default=1, help="milliseconds between nodes; 0 needs no proxy")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_intermixed_args()
    cases = [json.loads(line) for line in arguments.log.read_text().splitlines()]
    phases = [[case["query"] for case in own] for _, own in itertools.groupby(cases, lambda case: case["phase"])]
    variants = {name: flags.split() for name, _, flags in (variant.partition("=") for variant in arguments.variants)}
    nodes = Nodes(arguments.binary, arguments.nodes, 1, arguments.round_trip / 1e3)
    runs: dict[str, list[dict[str, float]]] = {name: [] for name in variants}
    with tempfile.TemporaryDirectory() as loaded:
        with nodes.serving(Path(loaded), []):
            nodes.run("load", arguments.graph)
            nodes.settle()
        for _, (name, flags) in itertools.product(range(arguments.rounds), variants.items()):
            with tempfile.TemporaryDirectory() as folder:
                copy = shutil.copytree(loaded, Path(folder) / "nodes")
                subprocess.run(["sync"], check=True)
                with nodes.serving(copy, flags):
                    runs[name].append(replay(nodes, phases))
    heading = "Settled halves | Gain | Whole log | Exchanged | Exchanges | Gathered | Replication | Most on a node"
    print(f"| Variant | {heading} |\n" + "|---" * 9 + "|")
    medians = {name: {key: statistics.median(run[key] for run in own) for key in own[0]} for name, own in runs.items()}
    base = next(iter(medians.values()))
    for name, own in medians.items():
        times = f"{own['settled'] * 1e3:.0f} ms | {base['settled'] / own['settled']:.2f}x | {own['whole'] * 1e3:.0f} ms"
        traffic = " | ".join(f"{own[counter]:,.0f}" for counter in COUNTERS)
        print(f"| {name} | {times} | {traffic} | {own['ratio']:.1%} | {own['most']:,.0f} |")


if __name__ == "__main__":
    main()
