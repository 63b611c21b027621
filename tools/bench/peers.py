#!/usr/bin/env python3
"""Compares Tropism with Oxigraph and Virtuoso, and writes the tables of docs/benchmarks.md.

It installs Oxigraph from PyPI into a temporary folder, and Virtuoso with apt-get unless it is there. Each --case is an
N-Triples file and its query logs. With none, it generates a graph and a log of random walks.
"""

import argparse
import contextlib
import json
import re
import statistics
import subprocess
import sys
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import stores

HERE = Path(__file__).resolve().parent
NAMES = ["Tropism", "Virtuoso", "Oxigraph"]
CLIENTS = 16


@dataclass
class Report:
    loads: list[list[str]] = field(default_factory=list)
    queries: list[list[str]] = field(default_factory=list)
    crowds: list[list[str]] = field(default_factory=list)

    def markdown(self) -> str:
        return "\n".join(
            [
                table(["Load", *NAMES, "Gain in time"], self.loads),
                table(
                    ["Geometric mean", *NAMES, "Best peer", "Gain", "Least gain", "Failed", "Differing"], self.queries
                ),
                table([f"Queries a second, {CLIENTS} clients", *NAMES, "Gain", "Failed"], self.crowds),
            ]
        )


def table(heading: list[str], rows: list[list[str]]) -> str:
    lines = [f"| {' | '.join(row)} |\n" for row in [heading, *rows]]
    return "".join([lines[0], "|---" * len(heading) + "|\n", *lines[1:]]) if rows else ""


def counts(scores: list[dict[str, Any]], key: str) -> str:
    return " / ".join(str(score[key]) for score in scores)


def query_row(name: str, scores: list[dict[str, Any]]) -> list[str]:
    own, *peers = (score["templates"] for score in scores)
    best = {template: min(peer[template] for peer in peers) for template in own}
    means = [statistics.geometric_mean(times.values()) for times in [own, *peers, best]]
    least, worst = min((best[template] / own[template], template) for template in own)
    gains = [f"{means[-1] / means[0]:.1f}×", f"{least:.1f}× ({worst})"]
    return [
        name,
        *(f"{mean * 1e3:.2f} ms" for mean in means),
        *gains,
        counts(scores, "failed"),
        counts(scores, "differing"),
    ]


def generated(binary: str, folder: Path) -> list[Path]:
    graph, log = folder / "generated.nt", folder / "walks.jsonl"
    with graph.open("wb") as file:
        subprocess.run([binary, "generate"], stdout=file, check=True)
    with stores.tropism(binary, graph, folder / "walked") as store, log.open("wb") as file:
        subprocess.run(
            [sys.executable, HERE / "walks.py", store.url, "--phases", "2", "--repeats", "3"], stdout=file, check=True
        )
    return [graph, log]


def compare(arguments: argparse.Namespace, graph: Path, logs: list[Path], folder: Path, report: Report) -> None:
    with contextlib.ExitStack() as stack:
        loaded = [
            stack.enter_context(stores.tropism(arguments.binary, graph, folder / "tropism")),
            stack.enter_context(stores.virtuoso(graph, folder / "virtuoso", arguments.timeout, CLIENTS)),
            stack.enter_context(stores.oxigraph(graph, folder / "oxigraph", arguments.timeout)),
        ]
        cells = [f"{store.seconds:.1f} s, {store.disk_bytes >> 20:,} MiB" for store in loaded]
        report.loads.append(
            [graph.stem, *cells, f"{min(peer.seconds for peer in loaded[1:]) / loaded[0].seconds:.1f}×"]
        )
        endpoints = [f"{name}={store.url}" for name, store in zip(NAMES, loaded, strict=True)]

        def bench(log: Path, *flags: str) -> list[dict[str, Any]]:
            command = [
                arguments.binary,
                "bench",
                "--json",
                "--timeout",
                f"{arguments.timeout}s",
                *flags,
                log,
                *endpoints,
            ]
            return list(json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout))

        for log in logs:
            if log not in arguments.crowd:
                plot = ["--plot", str(arguments.plots / f"{log.stem}.svg")] if arguments.plots else []
                report.queries.append(query_row(log.stem, bench(log, "--rounds", str(arguments.rounds), *plot)))
            if log in arguments.crowd or not arguments.case:
                scores = bench(log, "--clients", str(CLIENTS))
                rates = [score["queries_per_second"] for score in scores]
                gain = f"{rates[0] / max(rates[1:]):.1f}×"
                report.crowds.append([log.stem, *(f"{rate:,.0f}" for rate in rates), gain, counts(scores, "failed")])


def main() -> None:
    def path(text: str) -> Path:
        return Path(text).resolve()

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=lambda text: str(path(text)))
    parser.add_argument("--case", type=path, nargs="+", action="append", metavar=("GRAPH", "LOG"))
    parser.add_argument("--crowd", type=path, action="append", default=[], help=f"a log to run with {CLIENTS} clients")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--timeout", type=int, default=10, help="seconds; a failed query counts as this long")
    parser.add_argument("--plots", type=path, help="a folder for a plot of each log")
    parser.add_argument("--write", type=path, default=HERE.parents[1] / "docs/benchmarks.md")
    arguments, report = parser.parse_args(), Report()
    for case in arguments.case or [None]:
        with tempfile.TemporaryDirectory() as folder:
            graph, *logs = case or generated(arguments.binary, Path(folder))
            compare(arguments, graph, logs, Path(folder), report)
    print(report.markdown())
    between = re.compile(r"(?<=<!-- peers.py -->\n).*(?=<!-- end -->)", re.DOTALL)
    arguments.write.write_text(between.sub(lambda _: report.markdown(), arguments.write.read_text()))


if __name__ == "__main__":
    main()
