#!/usr/bin/env python3
"""Heavy queries on a store's two largest predicates: their gain from a second core, what they cost lookups beside
them, and how soon a kill frees the CPU. Then the time from a start to the first answer, also after a crash."""

import argparse
import contextlib
import json
import os
import random
import re
import shutil
import statistics
import subprocess
import tempfile
import threading
import time
from pathlib import Path

from endpoint import Endpoint, data, rewired
from stores import serving

OFF = ["--adapt", "off"]
HEAVY = {
    "join": "SELECT (COUNT(*) AS ?n) { ?a $P ?b . ?b $Q ?c . ?a $Q ?c }",
    "group": "SELECT ?b (COUNT(?a) AS ?n) (SAMPLE(?a) AS ?one) { ?a $P ?b } GROUP BY ?b",
    "group with MAX": "SELECT ?b (COUNT(*) AS ?n) (MAX(?a) AS ?last) { ?a $P ?b } GROUP BY ?b",
    "sort": "SELECT * { ?a $P ?b } ORDER BY ?b ?a",
}
# Each takes seconds, or never ends.
LONG = {
    "join": "SELECT (SUM(STRLEN(STR(?d))) AS ?n) { ?a $P ?b . ?b $P ?c . ?c $P ?d }",
    "cycle": "SELECT (COUNT(*) AS ?n) { ?a $P ?b . ?b $P ?c . ?c $P ?d . ?d $P ?a }",
    "regex": "ASK { ?a $P ?b . ?b $P ?c FILTER(REGEX(CONCAT(STR(?a), STR(?c)), '(\\\\w+)\\\\1{9}')) }",
    "group": "SELECT (COUNT(*) AS ?n) { ?a $P ?b . ?b $P ?c } GROUP BY ?a ?c HAVING(false)",
    "distinct": "SELECT (COUNT(*) AS ?n) { SELECT DISTINCT ?a ?c { ?a $P ?b . ?b $P ?c } }",
    "sort": "SELECT ?k { ?a $P ?b BIND(CONCAT(STR(?b), STR(?a)) AS ?k) } ORDER BY ?k",
    "path": "SELECT (COUNT(?b) AS ?n) { ?a $P+ ?b }",
    "update": "DELETE WHERE { ?a $P ?b }",
}


def run(binary: str, url: str, *arguments: str) -> str:
    return subprocess.run([binary, *arguments, "--server", url], capture_output=True, text=True).stdout


def cores(binary: str, stores: list[Path], queries: dict[str, str]) -> None:
    """A node on one core and a node on two take turns, so that the machine's slow spells hit both."""
    with contextlib.ExitStack() as stack:
        urls = []
        for count, store in enumerate(stores, 1):
            allowed = ",".join(map(str, sorted(os.sched_getaffinity(0))[:count]))
            urls.append(stack.enter_context(serving(["taskset", "--cpu-list", allowed, binary], store, OFF))[0])
        for name, query in queries.items():
            plans = "".join(run(binary, url, "explain", "--analyze", query) for url in urls * 11)
            times = list(map(float, re.findall(r"run in ([\d.]+) ms", plans)))
            one, two = statistics.median(times[0::2]), statistics.median(times[1::2])
            print(f"{name}: {one:.0f} ms on one core, {two:.0f} on two, {one / two:.2f}×")


def lookups(url: str, heavy: dict[str, str]) -> None:
    endpoint = Endpoint(url)
    subjects = [triple[0] for triple in endpoint.sample(0.0002) if triple[0].startswith("<")]

    def p99() -> float:
        times = []
        for subject in random.choices(subjects, k=3000):
            times.append(endpoint.send("query", f"SELECT * {{ {subject} ?p ?o }} LIMIT 20")[0])
            time.sleep(0.0005)
        return statistics.quantiles(times, n=100)[98] * 1e3

    def repeat(query: str, stop: threading.Event) -> None:
        own = Endpoint(url)
        while not stop.is_set():
            own.send("query", query + " LIMIT 1 OFFSET 1000000")

    print(f"lookups: p99 {[p99(), p99()][1]:.2f} ms idle")
    for name, query in heavy.items():
        stop = threading.Event()
        thread = threading.Thread(target=repeat, args=(query, stop))
        thread.start()
        print(f"lookups: p99 {p99():.2f} ms beside the {name}")
        stop.set()
        thread.join()


def kills(url: str, queries: dict[str, str]) -> None:
    """A request is counted as running until its thread has freed its memory."""
    watcher = Endpoint(url)
    for name, query in queries.items():
        waits = []
        for after in [0.1, 0.25, 0.5, 0.75, 1, 1.5, 2.5]:
            client, kind = Endpoint(url).connection, "update" if name == "update" else "query"
            client.request("POST", "/sparql", query, {"Content-Type": f"application/sparql-{kind}"})
            time.sleep(after)
            was_running, start = watcher.metric("tropism_requests_running"), time.perf_counter()
            client.close()
            while watcher.metric("tropism_requests_running"):
                time.sleep(0.002)
            waits += [(time.perf_counter() - start) * 1e3] * int(was_running)
        print(f"{name}: stops {statistics.median(waits):.0f} ms after its client leaves, at most {max(waits):.0f}")


def restarts(binary: str, store: Path) -> None:
    """Each node is killed. The last has a log of random changes that is just too short to have been merged."""
    for name in ["warm-up", "after a kill", "after a kill with a full log"]:
        start = time.perf_counter()
        with serving([binary], store, OFF) as (url, _):
            endpoint = Endpoint(url)
            endpoint.send("query", "SELECT * { ?s ?p ?o } LIMIT 1")
            print(f"restart {name}: {time.perf_counter() - start:.2f} s")
            if name == "after a kill":
                triples = rewired(endpoint.sample(250_000 / json.loads(run(binary, url, "status", "--json"))["quads"]))
                for at in range(0, min(len(triples), 199_000), 1000):
                    endpoint.send("update", "INSERT DATA " + data(triples[at : at + 1000]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary")
    parser.add_argument("store", type=Path)
    arguments = parser.parse_args()
    with contextlib.ExitStack() as stack:
        store = shutil.copytree(arguments.store, Path(stack.enter_context(tempfile.TemporaryDirectory()), "store"))
        with serving([arguments.binary], store, OFF) as (url, _):
            largest = "SELECT ?p { ?s ?p ?o } GROUP BY ?p ORDER BY DESC(COUNT(*)) LIMIT 2"
            _, first, second = Endpoint(url).send("query", largest)[1].split()
            heavy, long = (
                {name: text.replace("$P", first).replace("$Q", second) for name, text in queries.items()}
                for queries in [HEAVY, LONG]
            )
            lookups(url, heavy)
            kills(url, long)
        shutil.rmtree(store)
        cores(arguments.binary, [shutil.copytree(arguments.store, to) for to in [store, store.with_name("two")]], heavy)
        restarts(arguments.binary, store)


if __name__ == "__main__":
    main()
