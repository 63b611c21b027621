"""What the benchmarks share: a SPARQL endpoint, and a node of their own behind it."""

import contextlib
import http.client
import random
import re
import shutil
import subprocess
import tempfile
import time
import urllib.parse
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

TSV = "text/tab-separated-values"
JSON = "application/sparql-results+json"


class Endpoint:
    """One kept-alive connection."""

    def __init__(self, url: str) -> None:
        parts = urllib.parse.urlsplit(url)
        self.path = parts.path
        self.connection = http.client.HTTPConnection(parts.netloc, timeout=300)

    def send(self, kind: str, text: str, accept: str = TSV) -> tuple[float, str]:
        """Returns the seconds that a query or an update took, and its answer."""
        headers = {"Content-Type": f"application/sparql-{kind}", "Accept": accept}
        return self.exchange("POST", self.path, text.encode(), headers)

    def exchange(self, method: str, path: str, content: bytes, headers: dict[str, str]) -> tuple[float, str]:
        start = time.perf_counter()
        self.connection.request(method, path, content, headers)
        response = self.connection.getresponse()
        body = response.read()
        seconds = time.perf_counter() - start
        if response.status >= 300:
            raise SystemExit(f"{response.status}: {body.decode()}")
        return seconds, body.decode()

    def sample(self, share: float, predicate: str = "?p") -> list[list[str]]:
        """About this share of the triples, in random order."""
        pattern = f"?s {predicate} ?o FILTER(RAND() < {share})"
        text = self.send("query", f"SELECT ?s ({predicate} AS ?q) ?o {{ {pattern} }}")[1]
        triples = [line.split("\t") for line in text.split("\n")[1:-1]]
        random.shuffle(triples)
        return triples

    def metric(self, name: str) -> float:
        self.connection.request("GET", "/metrics")
        lines = self.connection.getresponse().read().decode().splitlines()
        return sum(float(line.split()[-1]) for line in lines if re.match(rf"{re.escape(name)}[ {{]", line))


@contextlib.contextmanager
def node(binary: Path, store: Path, flags: list[str]) -> Iterator[str]:
    """Serves a copy of the store on a free loopback port, and yields the endpoint's URL."""
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copytree(store, Path(folder) / "store")
        subprocess.run(["sync"], check=True)
        command = [str(binary.resolve()), "serve", "--data", str(copy), "--listen", "127.0.0.1:0", *flags]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            try:
                line = process.stderr.readline() if process.stderr else ""
                found = re.search(r"http://\S+", line)
                if not found:
                    raise SystemExit(f"the node did not start: {line}")
                yield found[0]
            finally:
                process.kill()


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
