#!/usr/bin/env python3
"""Loads and queries a graph beside ten copies of it, and graphs of odd shapes beside a tenth of each.

The graph is N-Triples with one blank after a subject and after a predicate. In each further copy, the IRIs of subjects
and objects get another scheme, so the log's queries meet the same entities in a store of ten times the size.
"""

import argparse
import json
import os
import re
import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from endpoint import JSON, Endpoint
from stores import disk_bytes, memory, serving

FLAGS = ["--memory", "2GiB", "--adapt", "off"]
COPIES = 10
# For each, its size, a line of N-Quads and a lookup.
SHAPES: dict[str, tuple[int, Callable[[int], str], str]] = {
    "predicates": (
        50_000,
        lambda n: "".join(f"<urn:s{n + k}> <urn:p{n}> <urn:o{k}> .\n" for k in range(20)),
        "<urn:s77> ?p ?o",
    ),
    "graphs": (
        1_000_000,
        lambda n: f"<urn:s{n}> <urn:p{n % 9}> <urn:o> <urn:g{n}> .\n",
        "GRAPH <urn:g77> { ?s ?p ?o }",
    ),
    "values of a subject": (1_000_000, lambda n: f"<urn:s> <urn:p> <urn:o{n}> .\n", "<urn:s> ?p <urn:o77>"),
    "kB in a literal": (10_000, lambda n: '<urn:s> <urn:p> "' * (n == 0) + os.urandom(500).hex(), "<urn:s> <urn:q> ?o"),
}


def load(binary: str, store: Path, files: list[Path]) -> tuple[float, int]:
    """The seconds that it takes, and the most resident bytes."""
    subprocess.run(["sync"], check=True)
    start, command = time.perf_counter(), [binary, "load", "--data", str(store), *FLAGS, *map(str, files)]
    _, status, usage = os.wait4(os.posix_spawnp(binary, command, os.environ), 0)
    if status:
        raise SystemExit("the load failed")
    return time.perf_counter() - start, usage.ru_maxrss << 10


def copies(graph: Path, folder: Path) -> list[Path]:
    paths, start = (
        [folder / f"copy{number}.nt" for number in range(1, COPIES)],
        re.compile(rb"^(<\S+\s\S+\s)(<?)", re.M),
    )
    files = [path.open("wb") for path in paths]
    with graph.open("rb") as source:
        while text := source.read(1 << 24) + source.readline():
            marked = start.sub(lambda found: b"<\0" + found[1][1:] + (found[2] and b"<\0"), text)
            for number, file in enumerate(files):
                file.write(marked.replace(b"\0", b"c%d" % number))
    for file in files:
        file.close()
    return paths


def query(binary: str, store: Path, cases: list[dict[str, str]]) -> tuple[dict[str, tuple[float, int]], int]:
    """Each query's median seconds and answer's size, and the most resident bytes, also through a whole scan."""
    with serving([binary], store, FLAGS) as (url, pid):
        endpoint = Endpoint(url)
        rounds = [[endpoint.send("query", case["query"], JSON) for case in cases] for _ in range(5)]
        found = {
            case["query"]: (statistics.median(seconds for seconds, _ in answers), len(answers[0][1]))
            for case, answers in zip(cases, zip(*rounds, strict=True), strict=True)
        }
        endpoint.send("query", "SELECT (SUM(STRLEN(STR(?s)) + STRLEN(STR(?o))) AS ?n) { ?s ?p ?o }")
        return found, memory(pid, "VmHWM")


def scale(binary: str, graph: Path, log: Path, folder: Path) -> None:
    cases, results = [json.loads(line) for line in log.read_text().splitlines()], []
    for name, files in [("one", [graph]), ("ten", [graph, *copies(graph, folder)])]:
        (seconds, loading), (found, querying) = load(binary, folder / name, files), query(binary, folder / name, cases)
        sizes = f"{disk_bytes(folder / name) >> 20} MiB stored, resident {loading >> 20} and {querying >> 20} MiB"
        print(f"{name}: loaded in {seconds:.1f} s, {sizes}", flush=True)
        results.append((seconds, found))
    (one, small), (ten, large) = results
    # A query is selective if its answer does not grow with the data.
    ratios = [large[text][0] / seconds for text, (seconds, size) in small.items() if large[text][1] == size]
    slower = f"{statistics.geometric_mean(ratios):.2f}×, at most {max(ratios):.2f}×"
    print(f"load {ten / one:.1f}×; {len(ratios)} selective queries {slower}")


def shapes(binary: str, folder: Path) -> None:
    for name, (most, line, pattern) in SHAPES.items():
        for size in [most // 10, most]:
            file, store = folder / "shape.nq", folder / "shape"
            text = "".join(map(line, range(size)))
            file.write_text(text if text.endswith("\n") else text + '" .\n<urn:s> <urn:q> "short" .\n')
            seconds, _ = load(binary, store, [file])
            ((lookup, _),) = query(binary, store, [{"query": f"SELECT * {{ {pattern} }}"}])[0].values()
            print(f"{size:,} {name}: loaded in {seconds:.2f} s, a lookup in {lookup * 1e3:.2f} ms", flush=True)
            shutil.rmtree(store)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary")
    parser.add_argument("graph", type=Path)
    parser.add_argument("log", type=Path)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        shapes(arguments.binary, Path(folder))
        scale(arguments.binary, arguments.graph, arguments.log, Path(folder))


if __name__ == "__main__":
    main()
