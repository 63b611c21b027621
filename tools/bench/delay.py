"""A proxy on loopback that gives each connection the delay and the bandwidth of a network."""

import select
import socket
import time
from collections import deque
from dataclasses import dataclass, field


@dataclass
class Direction:
    target: socket.socket
    # Each piece has the time when its last byte arrives. An empty one is the end.
    pieces: deque[tuple[float, bytes]] = field(default_factory=deque)
    free_at: float = 0


def connect(listener: socket.socket, port: int) -> dict[socket.socket, Direction]:
    near = listener.accept()[0]
    try:
        far = socket.create_connection(("127.0.0.1", port))
    except OSError:
        near.close()
        return {}
    for end in (near, far):
        end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        end.setblocking(False)
    return {near: Direction(far), far: Direction(near)}


def deliver(direction: Direction, now: float) -> bool:
    """Sends what is due, and returns whether the connection is still open."""
    while direction.pieces and direction.pieces[0][0] <= now:
        due, piece = direction.pieces.popleft()
        try:
            sent = direction.target.send(piece)
        except BlockingIOError:
            sent = 0
        except OSError:
            return False
        if not piece:
            return False
        if sent < len(piece):
            direction.pieces.appendleft((max(due, now + 1e-4), piece[sent:]))
    return True


def serve(ports: dict[int, int], round_trip: float, bits_per_second: float) -> None:
    """Forwards each of some ports to another, for ever."""
    listeners = {socket.create_server(("127.0.0.1", near)): far for near, far in ports.items()}
    directions: dict[socket.socket, Direction] = {}
    while True:
        due = min((one.pieces[0][0] for one in directions.values() if one.pieces), default=None)
        sources = [source for source, one in directions.items() if not one.pieces or one.pieces[-1][1]]
        wait = None if due is None else max(0.0, due - time.perf_counter())
        for ready in select.select([*listeners, *sources], [], [], wait)[0]:
            if ready in listeners:
                directions |= connect(ready, listeners[ready])
                continue
            try:
                piece = ready.recv(1 << 16)
            except OSError:
                piece = b""
            one = directions[ready]
            one.free_at = max(one.free_at, time.perf_counter()) + 8 * len(piece) / bits_per_second
            one.pieces.append((one.free_at + round_trip / 2, piece))
        now = time.perf_counter()
        for source in [source for source, one in directions.items() if one.pieces and not deliver(one, now)]:
            if source in directions:
                for end in (directions[source].target, source):
                    del directions[end]
                    end.close()
