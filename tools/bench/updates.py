#!/usr/bin/env python3
"""Measures whether updates slow down as they add up, and whether queries slow down after them.

Give it two endpoints with the same data. It changes the first. The second stays as it is and gets
the same queries in turn, so that a change in the machine's speed does not count as the store's.
"""

import argparse
import http.client
import json
import random
import statistics
import time
import urllib.parse
from collections import defaultdict
from pathlib import Path

TRIPLES_PER_REQUEST = 200
REPEATS = 9
WINDOW = 1000


class Endpoint:
    """One kept-alive connection."""

    def __init__(self, url: str) -> None:
        parts = urllib.parse.urlsplit(url)
        self.path = parts.path
        self.connection = http.client.HTTPConnection(parts.netloc, timeout=300)

    def send(self, kind: str, text: str) -> tuple[float, str]:
        """Returns the seconds that a query or an update took, and its answer as TSV."""
        headers = {"Content-Type": f"application/sparql-{kind}", "Accept": "text/tab-separated-values"}
        start = time.perf_counter()
        self.connection.request("POST", self.path, text.encode(), headers)
        response = self.connection.getresponse()
        body = response.read()
        seconds = time.perf_counter() - start
        if response.status >= 300:
            raise SystemExit(f"{response.status}: {body.decode()}")
        return seconds, body.decode()

    def sample(self, share: float) -> list[list[str]]:
        """About this share of the triples, in random order."""
        text = self.send("query", f"SELECT ?s ?p ?o {{ ?s ?p ?o FILTER(RAND() < {share}) }}")[1]
        triples = [line.split("\t") for line in text.split("\n")[1:-1]]
        random.shuffle(triples)
        return triples


def query_ratio(changed: Endpoint, control: Endpoint, queries: list[str]) -> float:
    """The geometric mean, over the queries, of the first endpoint's median time over the second's."""
    ratios = []
    for query in queries:
        runs = [(changed.send("query", query)[0], control.send("query", query)[0]) for _ in range(REPEATS)]
        ratios.append(statistics.median(run[0] for run in runs) / statistics.median(run[1] for run in runs))
    return statistics.geometric_mean(ratios)


def rewired(triples: list[list[str]]) -> list[list[str]]:
    """Each triple with another object of its predicate, which keeps the data's statistics."""
    objects = defaultdict(list)
    for _, predicate, term in triples:
        objects[predicate].append(term)
    return [[subject, predicate, random.choice(objects[predicate])] for subject, predicate, _ in triples]


def data(triples: list[list[str]]) -> str:
    return "{ " + " . ".join(" ".join(triple) for triple in triples) + " }"


def count(endpoint: Endpoint) -> int:
    return int(endpoint.send("query", "SELECT (COUNT(*) AS ?n) { ?s ?p ?o }")[1].split()[1])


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
