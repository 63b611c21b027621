#!/usr/bin/env python3
"""Measures whether updates slow down as they add up, and whether queries slow down after them.

Give it two endpoints with the same data. It changes the first. The second stays as it is and gets
the same queries in turn, so that a change in the machine's speed does not count as the store's.
"""

import argparse
import json
import random
import statistics
from pathlib import Path

from endpoint import Endpoint, count, data, rewired

TRIPLES_PER_REQUEST = 200
REPEATS = 9
WINDOW = 1000


def query_ratio(changed: Endpoint, control: Endpoint, queries: list[str]) -> float:
    """The geometric mean, over the queries, of the first endpoint's median time over the second's."""
    ratios = []
    for query in queries:
        runs = [(changed.send("query", query)[0], control.send("query", query)[0]) for _ in range(REPEATS)]
        ratios.append(statistics.median(run[0] for run in runs) / statistics.median(run[1] for run in runs))
    return statistics.geometric_mean(ratios)


def change_share(changed: Endpoint, share: float) -> None:
    """Replaces this share of the triples, a few at a time."""
    old = changed.sample(share)
    new = rewired(old)
    for start in range(0, len(old), TRIPLES_PER_REQUEST):
        part = slice(start, start + TRIPLES_PER_REQUEST)
        changed.send("update", f"DELETE DATA {data(old[part])} ; INSERT DATA {data(new[part])}")
    print(f"replaced {len(old):,} of {count(changed):,} triples")


def small_updates(changed: Endpoint, total: int) -> None:
    """Each update adds one triple between existing terms and one with a new literal."""
    links = rewired(changed.sample(min(1.0, 2 * total / count(changed))))
    times = []
    for number in range(total):
        link = links[number % len(links)]
        note = [link[0], "<urn:bench:note>", f'"note {number}"']
        times.append(changed.send("update", f"INSERT DATA {data([link, note])}")[0] * 1000)
    first, last = statistics.median(times[:WINDOW]), statistics.median(times[-WINDOW:])
    print(f"median of the first {WINDOW} updates {first:.3f} ms, of the last {last:.3f} ms: {last / first:.2f}x")
    print(f"update {total:,} took {times[-1]:.3f} ms: {times[-1] / first:.2f}x; the slowest took {max(times):.0f} ms")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("changed", help="the endpoint to update; its data is changed for good")
    parser.add_argument("control", help="an endpoint with the same data")
    parser.add_argument("queries", type=Path, help='JSON lines, each with a "query"')
    parser.add_argument("--share", type=float, default=0.05, help="the share of the triples to replace")
    parser.add_argument("--updates", type=int, default=50_000, help="how many small updates to time")
    arguments = parser.parse_args()
    random.seed(1)
    changed, control = Endpoint(arguments.changed), Endpoint(arguments.control)
    queries = [json.loads(line)["query"] for line in arguments.queries.read_text().splitlines()]

    before = query_ratio(changed, control, queries)
    change_share(changed, arguments.share)
    after = query_ratio(changed, control, queries)
    print(f"query time over the control's: {before:.2f} before, {after:.2f} after: {after / before:.2f}x")
    small_updates(changed, arguments.updates)


if __name__ == "__main__":
    main()
