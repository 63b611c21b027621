#!/usr/bin/env python3
"""Queries over a whole store with ample memory and with little: their times, whether their answers are the same, what
they spill, and the process's peak resident size. Each run has a node of its own."""

import argparse
import hashlib
import http.client
import re
import time
from dataclasses import dataclass
from pathlib import Path

from endpoint import TSV, Endpoint
from nodes import free_ports
from stores import listening

QUERIES = {
    "sort": "SELECT * { ?s ?p ?o } ORDER BY ?o ?s ?p",
    "group": "SELECT ?o (COUNT(*) AS ?n) { ?s ?p ?o } GROUP BY ?o",
    "distinct": "SELECT DISTINCT ?s ?o { ?s ?p ?o }",
    "count-distinct": "SELECT (COUNT(DISTINCT *) AS ?n) { ?s ?p ?o }",
    "group-distinct": "SELECT ?s (COUNT(DISTINCT ?o) AS ?n) (MAX(?o) AS ?last) { ?s ?p ?o } GROUP BY ?s",
    "group-sort": "SELECT ?o (MIN(?s) AS ?first) (COUNT(*) AS ?n) { ?s ?p ?o } GROUP BY ?o ORDER BY DESC(?n) ?o",
    "concat": "SELECT ?s (GROUP_CONCAT(?o) AS ?all) { ?s ?p ?o } GROUP BY ?s",
    "minus": "SELECT (COUNT(*) AS ?n) { ?s ?p ?o MINUS { SELECT DISTINCT ?s ?o { ?o ?q ?s } } }",
}
MIB = 1 << 20


@dataclass
class Run:
    seconds: float
    digest: bytes
    spilled_bytes: float
    peak_bytes: int


def answer(port: int, query: str) -> tuple[float, bytes]:
    """The seconds that a query took, and a digest of its rows in their order."""
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=600)
    digest = hashlib.sha256()
    start = time.perf_counter()
    connection.request("POST", "/sparql", query.encode(), {"Content-Type": "application/sparql-query", "Accept": TSV})
    response = connection.getresponse()
    if response.status != 200:
        raise SystemExit(f"{response.status}: {response.read().decode()}")
    while piece := response.read(MIB):
        digest.update(piece)
    return time.perf_counter() - start, digest.digest()


def run(binary: Path, store: Path, memory: str, query: str) -> Run:
    (port,) = free_ports(1)
    flags = ["--data", str(store), "--listen", f"127.0.0.1:{port}", "--adapt", "off", "--memory", memory]
    with listening([str(binary.resolve()), "serve", *flags], port) as process:
        # The node listens before it has opened its store.
        answer(port, "ASK {}")
        seconds, digest = answer(port, query)
        spilled = Endpoint(f"http://127.0.0.1:{port}/sparql").metric("tropism_spilled_bytes_total")
        (peak,) = re.findall(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{process.pid}/status").read_text())
        return Run(seconds, digest, spilled, int(peak) << 10)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path)
    parser.add_argument("store", type=Path, help="a store that no node is serving")
    parser.add_argument("--ample", default="8GiB")
    parser.add_argument("--scarce", default="64MiB")
    parser.add_argument("--queries", nargs="+", choices=QUERIES, default=["sort", "group", "distinct", "minus"])
    arguments = parser.parse_args()
    print(f"| Query | Under {arguments.ample} | Under {arguments.scarce} | Ratio | Spilled | Peak resident |")
    print("|---|---|---|---|---|---|")
    for name in arguments.queries:
        ample = run(arguments.binary, arguments.store, arguments.ample, QUERIES[name])
        scarce = run(arguments.binary, arguments.store, arguments.scarce, QUERIES[name])
        if ample.digest != scarce.digest:
            raise SystemExit(f"the answers to {name} differ")
        print(
            f"| `{name}` | {ample.seconds:.1f} s | {scarce.seconds:.1f} s | {scarce.seconds / ample.seconds:.1f} "
            f"| {scarce.spilled_bytes / MIB:.0f} MiB | {scarce.peak_bytes / MIB:.0f} MiB |",
            flush=True,
        )


if __name__ == "__main__":
    main()
