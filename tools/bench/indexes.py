#!/usr/bin/env python3
"""Builds each kind of index on a store of the atlas graph, and measures its size, its build and its cost to writes.

Each index gets a fresh copy of the store and a node of its own. The same writes are timed before and after the build.
A query follows each write, so that each is patched in by itself.
"""

import argparse
import json
import statistics
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

from endpoint import Endpoint, node

PREFIXES = """
PREFIX gn: <http://www.geonames.org/ontology#>
PREFIX rdfs: <http://www.w3.org/2000/01/rdf-schema#>
PREFIX wgs: <http://www.w3.org/2003/01/geo/wgs84_pos#>
PREFIX wn: <http://wordnet-rdf.princeton.edu/ontology#>
"""
WRITES = 200


@dataclass
class Index:
    kind: str
    of: str
    # A pattern that it serves, and the properties of a new subject that change it. `#` stands for a number.
    pattern: str
    properties: str


def text(predicate: str, written: str) -> Index:
    return Index("text", predicate, f'?s {predicate} ?o FILTER CONTAINS(?o, "zebr")', f'{predicate} "{written}"')


def order(predicate: str, written: str) -> Index:
    return Index("order", predicate, f"?s {predicate} ?o FILTER(?o > 1e9)", f"{predicate} {written}")


def closure(predicate: str, parent: str) -> Index:
    return Index("closure", predicate, f"{parent} {predicate}+ ?o", f"{predicate} {parent}")


INDEXES = [
    text("gn:name", "New Town #"),
    text("gn:alternateName", "New Town #"),
    text("wn:gloss", "a word that nobody has used before, and whose sense is number # of its kind"),
    order("gn:population", "5000#"),
    order("wgs:lat", "1.#1"),
    Index(
        "spatial",
        "wgs:lat wgs:long",
        "?s wgs:lat ?a ; wgs:long ?o FILTER(?a > 89 && ?a < 90 && ?o > 1 && ?o < 2)",
        "wgs:lat 1.#1 ; wgs:long 2.#1",
    ),
    closure("gn:parentFeature", "<https://sws.geonames.org/2950159/>"),
    closure("rdfs:subClassOf", "<http://wordnet-rdf.princeton.edu/pwn30/02084071-n>"),
]


def time_writes(endpoint: Endpoint, index: Index, query: str | None) -> float:
    """The median seconds of an insert or a delete. All that is inserted is deleted again."""
    seconds = []
    for operation in ("INSERT", "DELETE"):
        for number in range(WRITES // 2):
            triples = f"<urn:new:{number}> {index.properties.replace('#', str(number))}"
            seconds.append(endpoint.send("update", f"{PREFIXES} {operation} DATA {{ {triples} }}")[0])
            if query:
                endpoint.send("query", query)
    return statistics.median(seconds)


def measure(binary: Path, store: Path, index: Index, flags: list[str]) -> str:
    query = f"{PREFIXES} SELECT * {{ {index.pattern} }}"
    with node(binary, store, ["--adapt-techniques", index.kind, *flags]) as url:
        endpoint = Endpoint(url)
        before = time_writes(endpoint, index, None)
        server = url.removesuffix("/sparql")
        started = time.perf_counter()
        command = [str(binary), "tables", "build", "--server", server, "--pin", "--json", query]
        [table] = json.loads(subprocess.run(command, check=True, capture_output=True).stdout)
        build = time.perf_counter() - started
        after = time_writes(endpoint, index, query)
        patch = endpoint.metric(f'tropism_adapt_kind_maintenance_seconds{{kind="{index.kind}"}}') / WRITES
    size = f"{table['rows']:,} | {table['bytes'] / 2**20:.1f} MiB | {build:.2f} s"
    return f"| `{index.kind}` | `{index.of}` | {size} | {after / before:.2f}× | {patch * 1e6:.0f} µs |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path)
    parser.add_argument("store", type=Path)
    parser.add_argument("flags", nargs="*", help="for `tropism serve`, after `--`")
    arguments = parser.parse_args()
    print("| Kind | Of | Rows | Size | Build | A write takes | Its patch takes |")
    print("|---" * 7 + "|")
    for index in INDEXES:
        print(measure(arguments.binary, arguments.store, index, arguments.flags), flush=True)


if __name__ == "__main__":
    main()
