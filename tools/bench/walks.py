#!/usr/bin/env python3
"""Writes a drifting query log for any graph, from random walks on it.

A template is a tree of four to eight patterns around a random triple, with one term as its parameter. In each phase,
seven templates in eleven count their solutions and the others list them.
"""

import argparse
import json
import random
import sys
from dataclasses import dataclass

from endpoint import Endpoint, count

REPORTS, LOOKUPS = 7, 4
# A template is left out if its first instance has more solutions than this.
MOST_COUNTED, MOST_LISTED = 50_000_000, 2000


@dataclass
class Template:
    patterns: list[tuple[str, str, str]]
    parameter: str
    values: list[str]
    is_report: bool

    def query(self, value: str) -> str:
        body = " ".join(" ".join(value if term == self.parameter else term for term in p) + " ." for p in self.patterns)
        variables = sorted({term for s, _, o in self.patterns for term in (s, o)} - {self.parameter})
        selected = (
            f"(COUNT(*) AS ?n) (COUNT(DISTINCT {variables[-1]}) AS ?d)" if self.is_report else " ".join(variables)
        )
        return f"SELECT {selected} WHERE {{ {body} }}"


def rows(endpoint: Endpoint, query: str) -> list[list[str]]:
    return sorted(line.split("\t") for line in endpoint.send("query", query)[1].split("\n")[1:-1])


def walk(endpoint: Endpoint, start: str, is_report: bool) -> Template | None:
    names, patterns, size = {start: "?v0"}, list[tuple[str, str, str]](), random.randint(4, 8)
    for _ in range(40):
        near = random.choice([term for term in names if term.startswith("<")])
        is_outgoing = random.random() < 0.7
        pattern = f"{near} ?p ?far" if is_outgoing else f"?far ?p {near}"
        edges = rows(endpoint, f"SELECT ?p (SAMPLE(?far) AS ?one) {{ {pattern} }} GROUP BY ?p")
        edges = [edge for edge in edges if edge[1] not in names and all(edge[0] != p for _, p, _ in patterns)]
        if edges and len(patterns) < size:
            predicate, far = random.choice(edges)
            names[far] = f"?v{len(names)}"
            patterns.append(
                (names[near], predicate, names[far]) if is_outgoing else (names[far], predicate, names[near])
            )
    ends = [term for s, _, o in patterns for term in (s, o)]
    leaves = [(term, name) for term, name in names.items() if term.startswith("<") and ends.count(name) == 1]
    if len(patterns) < 4 or not leaves:
        return None
    value, parameter = random.choice(leaves)
    own = " ".join(next(pattern for pattern in patterns if parameter in pattern))
    values = [row[0] for row in rows(endpoint, f"SELECT DISTINCT {parameter} {{ {own} }} LIMIT 5000")]
    solutions = int(rows(endpoint, Template(patterns, parameter, [], True).query(value))[0][0])
    # A report is about a class of things, such as a country, and not about one thing.
    is_fit = len(values) <= 300 and solutions <= MOST_COUNTED if is_report else solutions <= MOST_LISTED
    return Template(patterns, parameter, values, is_report) if is_fit else None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("url", help="an endpoint with the graph")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--phases", type=int, default=4)
    parser.add_argument("--repeats", type=int, default=30, help="the instances of each template; 1 never repeats")
    arguments = parser.parse_args()
    random.seed(arguments.seed)
    endpoint = Endpoint(arguments.url)
    starts = sorted({triple[0] for triple in endpoint.sample(min(1.0, 5000 / count(endpoint)))})
    starts = [start for start in starts if start.startswith("<")]
    for phase in range(1, arguments.phases + 1):
        templates: list[Template] = []
        for _ in range(10_000):
            if len(templates) < REPORTS + LOOKUPS:
                templates.extend(filter(None, [walk(endpoint, random.choice(starts), len(templates) < REPORTS)]))
        cases = [
            {"phase": phase, "name": f"walk-{phase}-{number}", "query": template.query(random.choice(template.values))}
            for number, template in enumerate(templates, 1)
            for _ in range(arguments.repeats)
        ]
        random.shuffle(cases)
        sys.stdout.writelines(json.dumps(case) + "\n" for case in cases)


if __name__ == "__main__":
    main()
