#!/usr/bin/env python3
"""Compares a cluster on this machine with one node: loading, bytes, queries, and the pause after each node's death."""

import argparse
import contextlib
import json
import statistics
import tempfile
import time
from collections import defaultdict
from pathlib import Path

from endpoint import JSON
from nodes import Nodes

REPEATS = 7


def load(nodes: Nodes, graph: str) -> float:
    start = time.perf_counter()
    nodes.run("load", graph)
    return time.perf_counter() - start


def query_times(one: Nodes, many: Nodes, cases: list[dict[str, str]]) -> list[float]:
    """For the one node and then through each of the others, the geometric mean over the templates."""
    endpoints = [one.endpoint(0), *(many.endpoint(node) for node in range(len(many.urls)))]
    times: list[dict[str, list[float]]] = [defaultdict(list) for _ in endpoints]
    for case in cases:
        runs = [[endpoint.send("query", case["query"], JSON)[0] for endpoint in endpoints] for _ in range(REPEATS)]
        for own, seconds in zip(times, zip(*runs, strict=True), strict=True):
            own[case["name"]].append(statistics.median(seconds))
    return [statistics.geometric_mean(map(statistics.mean, own.values())) for own in times]


def pause(nodes: Nodes, victim: int) -> float:
    """The seconds from a node's death until another has taken a write and answered for all shards."""
    nodes.kill(victim)
    start = time.perf_counter()
    while True:
        with contextlib.suppress(SystemExit):
            endpoint = nodes.endpoint((victim + 1) % len(nodes.urls))
            endpoint.send("update", f"INSERT DATA {{ <urn:bench:node> <urn:bench:died> {victim} }}")
            endpoint.send("query", "SELECT (COUNT(*) AS ?n) { ?s ?p ?o }")
            break
    seconds = time.perf_counter() - start
    nodes.start(victim)
    nodes.settle()
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path, help="the tropism binary")
    parser.add_argument("graph", help="a file to load")
    parser.add_argument("queries", type=Path, help='JSON lines, each with a "name" and a "query"')
    parser.add_argument("--nodes", type=int, default=3)
    parser.add_argument("--replicas", type=int, default=2)
    parser.add_argument("--adapt", default="off")
    arguments = parser.parse_args()
    cases = [json.loads(line) for line in arguments.queries.read_text().splitlines()]
    flags = ["--adapt", arguments.adapt]
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        one = Nodes(arguments.binary, 1, 1)
        stack.enter_context(one.serving(Path(folder) / "one", flags))
        many = Nodes(arguments.binary, arguments.nodes, arguments.replicas)
        stack.enter_context(many.serving(Path(folder) / "many", flags))
        alone, together = load(one, arguments.graph), load(many, arguments.graph)
        print(f"load: {alone:.1f} s alone, {together:.1f} s together: {together / alone:.2f}x")
        whole, parts = one.metrics("tropism_live_bytes")[0], many.metrics("tropism_live_bytes")
        print(f"live bytes: {whole:,.0f} alone; together " + ", ".join(f"{part / whole:.1%}" for part in parts))
        alone, *through = query_times(one, many, cases)
        ratios = ", ".join(f"{seconds * 1e3:.2f} ms ({seconds / alone:.2f}x)" for seconds in through)
        print(f"queries: {alone * 1e3:.2f} ms alone; through each node {ratios}")
        for victim in range(arguments.nodes if arguments.replicas > 1 else 0):
            role = "the leader" if many.metrics("tropism_cluster_is_leader")[victim] else "a follower"
            print(f"pause after the death of {role}: {pause(many, victim):.2f} s")


if __name__ == "__main__":
    main()
