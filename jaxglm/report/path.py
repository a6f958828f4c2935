"""The path of a lasso, beside its loss."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxglm.report.axes import COLOURS, GREY, as_text, by_ratios, new_axes


def path(table: pd.DataFrame, _: str | None) -> Figure:
    """Draw each penalised coefficient in its term's colour, from the strongest penalty to the weakest."""
    figure, (left, right) = new_axes(table.attrs["title"], 2)
    multiples = table.index.to_numpy()
    by_term: dict[str, list[list[float]]] = {}
    for name, values in table.attrs["paths"].items():
        by_term.setdefault(name.split("[")[0], []).append(values)
    handles = []
    for index, lines in enumerate(by_term.values()):
        colour = COLOURS[index % len(COLOURS)]
        if len(lines[0]) == len(multiples):
            left.plot(
                multiples,
                np.transpose(lines),
                color=colour,
                linewidth=1,
                alpha=min(1, 0.15 + 10 / len(lines)),
            )
        handles.append(Line2D([], [], color=colour))
    if len(by_term) <= len(COLOURS):
        left.legend(handles, [" " + as_text(name, 22) for name in by_term], frameon=False, fontsize=8)
    left.set_ylabel("coefficient")

    column = "cv_loss" if "cv_loss" in table else "loss"
    loss = table[column]
    right.plot(multiples, loss, "o-", color=COLOURS[0], markersize=3)
    right.set_ylabel("cross-validated loss" if column == "cv_loss" else "loss in the fitted rows")
    right.ticklabel_format(axis="y", useOffset=False)
    if column == "cv_loss":
        reach = table["cv_stderr"]
        right.fill_between(multiples, loss - reach, loss + reach, color=COLOURS[0], alpha=0.15, linewidth=0)
    for axes in (left, right):
        if column == "cv_loss":
            axes.axvline(loss.idxmin(), color=GREY, linewidth=0.7, linestyle="--")
        by_ratios(axes.xaxis)
        axes.invert_xaxis()
        axes.set_xlabel("multiple of the strengths")
    return figure
