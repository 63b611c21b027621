"""Installs, loads and serves each store that is compared, on loopback."""

import configparser
import contextlib
import os
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from nodes import PATIENCE, free_ports

OXIGRAPH = "oxigraph==0.5.13"
GRAPH = "urn:benchmark"


@dataclass
class Loaded:
    url: str
    seconds: float
    disk_bytes: int


def disk_bytes(folder: Path) -> int:
    total = 0
    for place, _, names in os.walk(folder):
        for name in names:
            with contextlib.suppress(FileNotFoundError):
                total += Path(place, name).stat().st_size
    return total


def timed(*commands: list[str]) -> float:
    subprocess.run(["sync"], check=True)
    start = time.perf_counter()
    for command in commands:
        subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - start


@contextlib.contextmanager
def listening(command: list[str], port: int) -> Iterator[subprocess.Popen[bytes]]:
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            deadline = time.monotonic() + PATIENCE
            while True:
                with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                    break
                if process.poll() is not None or time.monotonic() > deadline:
                    raise SystemExit(f"{command[0]} did not start")
                time.sleep(0.002)
            yield process
        finally:
            process.kill()


@contextlib.contextmanager
def serving(command: list[str], store: Path, flags: list[str]) -> Iterator[tuple[str, int]]:
    """Serves a store in place with Tropism, and yields the endpoint's URL and the process's id."""
    (port,) = free_ports(1)
    with listening([*command, "serve", "--data", str(store), "--listen", f"127.0.0.1:{port}", *flags], port) as process:
        yield f"http://127.0.0.1:{port}/sparql", process.pid


def memory(pid: int, field: str = "VmRSS") -> int:
    """Resident bytes now, or with VmHWM at their peak."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) << 10 for line in lines if line.startswith(field))


@contextlib.contextmanager
def tropism(binary: str, graph: Path, folder: Path) -> Iterator[Loaded]:
    seconds = timed([binary, "load", "--data", str(folder), str(graph)])
    with serving([binary], folder, ["--adapt", "off"]) as (url, _):
        yield Loaded(url, seconds, disk_bytes(folder))


@contextlib.contextmanager
def oxigraph(graph: Path, folder: Path, timeout: int) -> Iterator[Loaded]:
    tools, (port,), place = folder.with_name("venv") / "bin", free_ports(1), ["--location", str(folder)]
    timed([sys.executable, "-m", "venv", str(tools.parent)], [str(tools / "pip"), "install", OXIGRAPH])
    binary = str(tools / "oxigraph")
    seconds = timed([binary, "load", *place, "--file", str(graph)], [binary, "optimize", *place])
    with listening([binary, "serve", *place, "--bind", f"127.0.0.1:{port}", "--timeout-s", str(timeout)], port):
        yield Loaded(f"http://127.0.0.1:{port}/query", seconds, disk_bytes(folder))


@contextlib.contextmanager
def virtuoso(graph: Path, folder: Path, timeout: int, clients: int) -> Iterator[Loaded]:
    if not shutil.which("virtuoso-t"):
        timed(
            ["apt-get", "update"], ["apt-get", "install", "-y", "--no-install-recommends", "virtuoso-opensource-7-bin"]
        )
    (web, sql), cores, settings = free_ports(2), os.cpu_count() or 1, configparser.ConfigParser()
    settings.optionxform = str  # type: ignore[method-assign, assignment]
    files = {"DatabaseFile": "data.db", "TransactionFile": "data.trx", "ErrorLogFile": "log", "LockFile": "lock"}
    settings.read_dict(
        {
            "Database": {key: folder / name for key, name in files.items()} | {"MaxCheckpointRemap": 200_000},
            # The buffers that its manual gives for 4 GB.
            "Parameters": {"NumberOfBuffers": 340_000, "MaxDirtyBuffers": 250_000, "MaxQueryMem": "2G"}
            | {"ServerPort": f"127.0.0.1:{sql}", "DisableUnixSocket": 1, "DirsAllowed": graph.parent}
            | {"ThreadsPerQuery": cores, "CheckpointInterval": 0},
            "HTTPServer": {"ServerPort": f"127.0.0.1:{web}", "KeepAliveTimeout": 600}
            | {"ServerThreads": 2 * clients, "MaxKeepAlives": 2 * clients},
            # It would go on with a query whose client has given up.
            "SPARQL": {"ResultSetMaxRows": 10**9, "MaxQueryExecutionTime": timeout + 1},
        }
    )
    folder.mkdir()
    with (folder / "virtuoso.ini").open("w") as file:
        settings.write(file)
    with contextlib.chdir(folder), listening(["virtuoso-t", "+foreground"], web):
        load = f"DB.DBA.TTLP_MT(file_open('{graph}'), '', '{GRAPH}', 0, 2, {cores}); checkpoint;"
        seconds = timed(["isql-vt", f"127.0.0.1:{sql}", "dba", "dba", f"exec={load}"])
        yield Loaded(f"http://127.0.0.1:{web}/sparql?default-graph-uri={GRAPH}", seconds, disk_bytes(folder))
