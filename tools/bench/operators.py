#!/usr/bin/env python3
"""Writes a query log for atlas, with one query for each use of each operator, to standard output.

The queries are in operators.txt. Give the log to peers.py, to find the ones that another store answers sooner.
"""

import json
from pathlib import Path

PREFIXES = {
    "atlas": "https://example.org/atlas/",
    "gn": "http://www.geonames.org/ontology#",
    "pwn": "http://wordnet-rdf.princeton.edu/pwn30/",
    "rdfs": "http://www.w3.org/2000/01/rdf-schema#",
    "wgs": "http://www.w3.org/2003/01/geo/wgs84_pos#",
    "wn": "http://wordnet-rdf.princeton.edu/ontology#",
    "xsd": "http://www.w3.org/2001/XMLSchema#",
}


def in_full(query: str) -> str:
    if query.startswith("{"):
        query = f"(COUNT(*) AS ?n) {query}"
    if query.startswith("("):
        query = f"SELECT {query}"
    declarations = [f"PREFIX {name}: <{iri}>\n" for name, iri in PREFIXES.items() if f"{name}:" in query]
    return "".join(declarations) + query


def main() -> None:
    for line in Path(__file__).with_suffix(".txt").read_text().splitlines():
        if line and not line.startswith("#"):
            name, query = line.split(" ", 1)
            print(json.dumps({"name": name, "query": in_full(query)}))


if __name__ == "__main__":
    main()
