"""A cluster of processes on loopback."""

import contextlib
import json
import multiprocessing
import socket
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

import delay
from endpoint import Endpoint

GIGABIT = 1e9
PATIENCE = 120


def free_ports(count: int) -> list[int]:
    with contextlib.ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


class Nodes:
    """With a round trip, the nodes reach each other through a proxy. Clients always reach them directly."""

    def __init__(self, binary: Path, count: int, replicas: int, round_trip: float = 0) -> None:
        ports = free_ports(2 * count)
        self.binary, self.replicas, self.round_trip = str(binary.resolve()), replicas, round_trip
        self.ports, self.advertised = ports[:count], ports[count:] if round_trip else ports[:count]
        self.urls = [f"http://127.0.0.1:{port}" for port in self.ports]
        self.commands: list[list[str]] = []
        self.processes: dict[int, subprocess.Popen[bytes]] = {}

    def run(self, command: str, *arguments: str) -> str:
        line = [self.binary, command, "--server", self.urls[0], *arguments]
        return subprocess.run(line, capture_output=True, text=True, check=True).stdout

    def endpoint(self, node: int) -> Endpoint:
        return Endpoint(self.urls[node] + "/sparql")

    def metrics(self, name: str) -> list[float]:
        return [self.endpoint(node).metric(name) for node in range(len(self.urls))]

    def start(self, node: int) -> None:
        self.processes[node] = subprocess.Popen(self.commands[node], stderr=subprocess.DEVNULL)

    def kill(self, node: int) -> None:
        with self.processes.pop(node) as process:
            process.kill()

    def stop(self, node: int) -> None:
        with self.processes.pop(node) as process:
            process.terminate()

    def is_settled(self) -> bool:
        try:
            status = json.loads(self.run("cluster", "--json"))
            for node in range(len(self.urls)):
                self.endpoint(node).send("query", "ASK { ?s ?p ?o }")
        except (OSError, subprocess.CalledProcessError, SystemExit):
            return False
        fit = [member for member in status["members"] if member["up"] and not member["lag"]]
        return len(self.urls) == 1 or (len(fit) == len(self.urls) and not status["shards_moving"])

    def settle(self) -> None:
        deadline = time.monotonic() + PATIENCE
        while not self.is_settled():
            if time.monotonic() > deadline:
                raise SystemExit("the cluster did not settle")
            time.sleep(0.2)

    @contextlib.contextmanager
    def serving(self, folder: Path, flags: list[str]) -> Iterator[None]:
        """Serves the stores in a folder, which may be new, or those that these nodes have served before."""
        self.commands = []
        for node, (port, advertised) in enumerate(zip(self.ports, self.advertised, strict=True)):
            place = ["--data", str(folder / str(node)), "--listen", f"127.0.0.1:{port}"]
            role = ["--join", self.urls[0]] if node else ["--replicas", str(self.replicas)]
            self.commands.append(
                [self.binary, "serve", *place, "--advertise", f"http://127.0.0.1:{advertised}", *role, *flags]
            )
        forwarded = dict(zip(self.advertised, self.ports, strict=True)) if self.round_trip else {}
        proxy = multiprocessing.Process(target=delay.serve, args=(forwarded, self.round_trip, GIGABIT))
        proxy.start()
        try:
            for node in range(len(self.urls)):
                self.start(node)
            self.settle()
            yield
        finally:
            for node in list(self.processes):
                self.kill(node)
            proxy.kill()
            proxy.join()
