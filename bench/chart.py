"""Draw docs/speed.svg from the first table in docs/benchmarks.md.

python bench/chart.py
"""

from __future__ import annotations

import re
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure

DOCS = Path(__file__).resolve().parents[1] / "docs"


def main() -> None:
    table = re.search(r"^\| case \| peer .*?\n\n", (DOCS / "benchmarks.md").read_text("utf-8"), re.S | re.M)
    rows = [[cell.strip() for cell in line.split("|")[1:]] for line in table[0].strip().splitlines()[2:]]
    rows = [row for row in rows if row[1].startswith("glum") and row[0] != "one-pass"]
    figure, places = Figure(figsize=(7, 4.2), layout="constrained"), np.arange(len(rows))
    axes = figure.subplots()
    for column, shift, name, colour in (
        (3, -0.2, "a later fit", "#1f5f8b"),
        (5, 0.2, "the first fit", "#a9c6dc"),
    ):
        bars = axes.barh(places + shift, [float(row[column]) for row in rows], 0.4, color=colour, label=name)
        axes.bar_label(bars, [row[column] for row in rows], padding=2, fontsize=8)
    axes.axvline(1, color="grey", linewidth=0.8, zorder=0)
    axes.set_yticks(places, [row[0] for row in rows])
    axes.set_xlabel("times as fast as glum, from a frame to standard errors")
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="lower right")
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "speed"}):
        figure.savefig(DOCS / "speed.svg", metadata={"Date": None})


if __name__ == "__main__":
    main()
