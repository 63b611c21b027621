#!/usr/bin/env python3
"""Compares the longest pause in a rolling restart of three nodes with the pause after a kill of the leader.

Three clients read, write and upload throughout, through the nodes that are not being restarted. A pause is the time
from a request's first try until it has succeeded.
"""

import argparse
import functools
import itertools
import statistics
import tempfile
import threading
import time
import urllib.request
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from nodes import PATIENCE, Nodes

DOWNTIME = 3.0
OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def triples(name: str, count: int) -> str:
    return "".join(f'<urn:{name}:{n // 4}> <urn:p{n % 4}> "{name} {n}" .\n' for n in range(count))


def succeeds(url: str, media_type: str = "", body: str | None = None) -> bool:
    request = urllib.request.Request(url, body.encode() if body else None, {"Content-Type": media_type})
    try:
        with OPENER.open(request, timeout=PATIENCE) as response:
            response.read()
    except OSError:
        return False
    return True


def read(url: str, _: int) -> bool:
    return succeeds(url + "/sparql", "application/sparql-query", "SELECT (COUNT(*) AS ?n) { ?s <urn:p1> ?o }")


def write(url: str, number: int) -> bool:
    return succeeds(url + "/sparql", "application/sparql-update", f"INSERT DATA {{ <urn:w{number}> <urn:w> 1 }}")


def upload(size: int, url: str, number: int) -> bool:
    return succeeds(url + "/store?default", "application/n-triples", triples(f"upload{number}", size))


@dataclass
class Client:
    name: str
    send: Callable[[str, int], bool]
    rest: float
    pauses: list[float] = field(default_factory=list)
    failures: int = 0
    numbers: "itertools.count[int]" = field(default_factory=itertools.count)

    def run(self, urls: list[str], done: threading.Event) -> None:
        """`urls` are the nodes to use, and may change meanwhile."""
        while not done.wait(self.rest):
            number = next(self.numbers)
            start = time.perf_counter()
            while not self.send(urls[number % 2], number) and time.perf_counter() - start < PATIENCE:
                self.failures += 1
                time.sleep(0.01)
            self.pauses.append(time.perf_counter() - start)


def longest_pause(title: str, clients: list[Client], urls: list[str], work: Callable[[], None]) -> float:
    """Runs `work` under the clients, and prints what they saw."""
    done = threading.Event()
    threads = [threading.Thread(target=client.run, args=(urls, done)) for client in clients]
    for client, thread in zip(clients, threads, strict=True):
        client.pauses.clear()
        client.failures = 0
        thread.start()
    try:
        work()
    finally:
        done.set()
        for thread in threads:
            thread.join()
    seen = (f"{len(c.pauses)} {c.name}, {c.failures} failed, longest {max(c.pauses):.3f} s" for c in clients)
    print(f"{title}: " + "; ".join(seen))
    return max(max(client.pauses) for client in clients)


def measure(nodes: Nodes, clients: list[Client]) -> tuple[float, float]:
    """The longest pause of one rolling restart, and of one kill of the leader."""
    urls = nodes.urls[:2]

    def take_down(node: int, stop: Callable[[int], None]) -> None:
        urls[:] = [url for url in nodes.urls if url != nodes.urls[node]]
        stop(node)
        time.sleep(DOWNTIME)
        nodes.start(node)
        deadline = time.monotonic() + PATIENCE
        while not succeeds(nodes.urls[node] + "/ready"):
            if time.monotonic() > deadline:
                raise SystemExit("a node did not get ready")
            time.sleep(0.02)

    def roll() -> None:
        for node in range(len(nodes.urls)):
            take_down(node, nodes.stop)

    longest_pause("no restart", clients, urls, lambda: time.sleep(DOWNTIME))
    rolling = longest_pause("rolling restart", clients, urls, roll)
    nodes.settle()
    leader = nodes.metrics("tropism_cluster_is_leader").index(1)
    killed = longest_pause("kill of the leader", clients, urls, lambda: take_down(leader, nodes.kill))
    nodes.settle()
    return rolling, killed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path, help="the tropism binary")
    parser.add_argument("--triples", type=int, default=400_000, help="to load first")
    parser.add_argument("--upload", type=int, default=8000, help="the triples in each upload, or 0 for no uploads")
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    clients = [Client("reads", read, 0.02), Client("writes", write, 0.02)]
    if arguments.upload:
        clients.append(Client("uploads", functools.partial(upload, arguments.upload), 0.5))
    nodes = Nodes(arguments.binary, 3, 2)
    with tempfile.TemporaryDirectory() as folder, nodes.serving(Path(folder), ["--adapt", "off"]):
        if not succeeds(nodes.urls[0] + "/store?default", "application/n-triples", triples("base", arguments.triples)):
            raise SystemExit("the first load failed")
        rolling, killed = zip(*(measure(nodes, clients) for _ in range(arguments.rounds)), strict=True)
    print(f"longest pause of a rolling restart: {min(rolling):.3f} to {max(rolling):.3f} s")
    print(f"pause after a kill of the leader: {min(killed):.3f} to {max(killed):.3f} s")
    ratio = statistics.median(rolling) / statistics.median(killed)
    print(f"ratio of the medians: {ratio:.3f}; of the worst restart to the best kill: {max(rolling) / min(killed):.3f}")


if __name__ == "__main__":
    main()
