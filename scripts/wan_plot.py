#!/usr/bin/env python3
"""Draw Orthant beside Tor, as one SVG on standard output, from what wan_bench.py printed.

    scripts/wan_plot.py RUNS.jsonl... [--world W] > plot.svg

Each line of the files is one run. A figure is the median over the runs of its back end.
"""

import argparse
import json
from pathlib import Path
from statistics import median

# The field, its label, and its units in a second.
STEPS = [
    ("cold_s", "launch to first reply", 1),
    ("fresh_ms", "first request, new circuit", 1000),
    ("again_ms", "a later request", 1000),
    ("rtt_ms", "echo on an open stream", 1000),
    ("get_50k_s", "download 50 KiB", 1),
    ("get_5m_s", "download 5 MiB", 1),
    ("put_1m_s", "upload 1 MiB", 1),
]
BACKENDS = [("orthant", "Orthant", "#0072b2"), ("tor", "Tor", "#e69f00")]
WIDTH, LEFT, LONGEST_BAR, TOP, ROW, BAR = 720, 190, 400, 70, 46, 16

Run = dict[str, float]


def text(x: float, y: float, words: str, attributes: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" {attributes}>{words}</text>'


def box(x: float, y: float, width: float, height: float, colour: str, opacity: float = 1) -> str:
    place = f'x="{x:.0f}" y="{y:.0f}" width="{width:.0f}" height="{height:.0f}"'
    return f'<rect {place} fill="{colour}" opacity="{opacity}"/>'


def step_row(y: int, field: str, units: int, runs: dict[str, list[Run]]) -> list[str]:
    """One bar for each back end, on a scale of the row's own."""
    seconds = {
        backend: [median(run[f"{field}_{at}"] for run in own) / units for at in ("p50", "p90")]
        for backend, own in runs.items()
    }
    scale = LONGEST_BAR / max(slow for _, slow in seconds.values())
    shapes = []
    for index, (backend, _, colour) in enumerate(BACKENDS):
        (usual, slow), top = seconds[backend], y + index * (BAR + 2)
        shapes += [
            box(LEFT, top, slow * scale, BAR, colour, 0.3),
            box(LEFT, top, usual * scale, BAR, colour),
            text(LEFT + slow * scale + 6, top + BAR - 3, f"{usual:.2f} s ({slow:.2f})"),
        ]
    return shapes


def draw(world: str, runs: dict[str, list[Run]]) -> str:
    height = TOP + ROW * len(STEPS) + 24
    title = f"Onion services on an emulated network ({world}): shorter is faster"
    shapes = [box(0, 0, WIDTH, height, "white"), text(12, 24, title, 'font-weight="bold"')]
    for index, (backend, name, colour) in enumerate(BACKENDS):
        x, count = LEFT + index * 170, len(runs[backend])
        label = f"{name}, {count} run{'s' * (count > 1)}"
        shapes += [box(x, 40, 12, 12, colour), text(x + 18, 51, label)]
    for index, (field, label, units) in enumerate(STEPS):
        y = TOP + index * ROW
        shapes.append(text(LEFT - 10, y + BAR + 5, label, 'text-anchor="end"'))
        shapes += step_row(y, field, units, runs)
    note = "Solid: median. Pale, and in brackets: 90th percentile. Each pair has its own scale."
    shapes.append(text(12, height - 10, note, 'fill="#555"'))
    frame = f'viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="13"'
    return "\n".join([f'<svg xmlns="http://www.w3.org/2000/svg" {frame}>', *shapes, "</svg>"])


def main() -> None:
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=layout)
    parser.add_argument("files", type=Path, nargs="+", help="output of wan_bench.py")
    parser.add_argument("--world", choices=["mixed", "even", "mobile"], default="mixed")
    args = parser.parse_args()
    lines = [line for path in args.files for line in path.read_text().splitlines() if line]
    found = [run for run in map(json.loads, lines) if run["world"] == args.world]
    runs = {name: [run for run in found if run["backend"] == name] for name, _, _ in BACKENDS}
    if missing := [name for name, own in runs.items() if not own]:
        parser.error(f"no run of {' or '.join(missing)} in the world {args.world}")
    print(draw(args.world, runs))


if __name__ == "__main__":
    try:
        main()
    except (OSError, ValueError, KeyError) as failure:
        raise SystemExit(f"wan_plot: cannot read the runs: {failure!r}") from None
