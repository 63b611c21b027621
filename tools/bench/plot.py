"""Time per query along a log, as SVG."""

import math
import statistics
from collections.abc import Sequence

WIDTH, HEIGHT, LEFT, TOP, BOTTOM = 840, 320, 56, 44, 36
COLOURS = ["#b3541e", "#1f6fb2", "#2e8540", "#7a4fa3"]
WINDOW = 30


def text(x: float, y: float, words: str, anchor: str = "start", colour: str = "#333") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}" fill="{colour}">{words}</text>'


def line(start: tuple[float, float], end: tuple[float, float], colour: str) -> str:
    return f'<path d="M{start[0]:.0f} {start[1]:.0f}L{end[0]:.0f} {end[1]:.0f}" stroke="{colour}"/>'


def linear_ticks(values: list[float]) -> list[float]:
    step = 10 ** math.floor(math.log10(max(values) / 1.5))
    return [step * n for n in range(math.ceil(max(values) / step) + 1)]


def logarithmic_ticks(values: list[float]) -> list[float]:
    """The powers of ten around the values."""
    lowest = math.floor(math.log10(min(values)))
    highest = math.floor(math.log10(max(values))) + 1
    return [10.0**power for power in range(lowest, highest + 1)]


def plot(
    series: dict[str, list[float]], phases: Sequence[int | str], unit: str = "query", logarithmic: bool = False
) -> str:
    """Each point is the mean of a window of queries, in milliseconds. A phase is a number or a name."""
    starts = range(0, len(phases) - WINDOW + 1, WINDOW)
    means = {name: [statistics.mean(times[n : n + WINDOW]) * 1e3 for n in starts] for name, times in series.items()}
    plotted = [value for values in means.values() for value in values]
    ticks = logarithmic_ticks(plotted) if logarithmic else linear_ticks(plotted)

    def height(milliseconds: float) -> float:
        """From 0 at the lowest tick to 1 at the highest."""
        if logarithmic:
            return math.log(milliseconds / ticks[0], ticks[-1] / ticks[0])
        return milliseconds / ticks[-1]

    def place(query: float, milliseconds: float) -> tuple[float, float]:
        x = LEFT + query / len(phases) * (WIDTH - LEFT - 12)
        return x, HEIGHT - BOTTOM - height(milliseconds) * (HEIGHT - TOP - BOTTOM)

    parts = [f'<rect width="{WIDTH}" height="{HEIGHT}" fill="#fff"/>']
    scale = ", on a logarithmic scale" if logarithmic else ""
    parts.append(text(LEFT, 22, f"Milliseconds per {unit}, mean of each {WINDOW}{scale}"))
    for tick in ticks:
        parts.append(line(place(0, tick), place(len(phases), tick), "#e4e4e4"))
        parts.append(text(LEFT - 8, place(0, tick)[1] + 4, f"{tick:g}", "end"))
    for phase in dict.fromkeys(phases):
        first = phases.index(phase)
        parts.append(line(place(first, ticks[0]), place(first, ticks[-1]), "#999"))
        label = phase if isinstance(phase, str) else f"phase {phase}"
        parts.append(text(place(first + phases.count(phase) / 2, ticks[0])[0], HEIGHT - 12, label, "middle"))
    for number, ((name, values), colour) in enumerate(zip(means.items(), COLOURS, strict=False)):
        points = (place(start + WINDOW / 2, value) for start, value in zip(starts, values, strict=True))
        listed = " ".join(f"{x:.0f},{y:.0f}" for x, y in points)
        parts.append(f'<polyline points="{listed}" fill="none" stroke="{colour}" stroke-width="2"/>')
        parts.append(text(WIDTH - 12 - 90 * number, 22, f"\u2014 {name}", "end", colour))
    frame = f'xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}" font-family="sans-serif" font-size="13"'
    return "\n".join([f"<svg {frame}>", *parts, "</svg>\n"])
