"""The joint effect of two numbers, as a coloured map."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from jaxglm.errors import FormulaError
from jaxglm.report.axes import as_text, by_ratios, new_axes, positions_on

# As many maps as fit side by side.
_MOST_PANELS = 3


def surface(table: pd.DataFrame, measure: str) -> Figure:
    """Draw a map, with a panel for each level of a third variable. Cells with no exposure are pale."""
    panels = {"": table}
    if table.index.nlevels > 2:
        if table.index.levels[2].dtype.kind in "fM":
            raise FormulaError("An effect of three numbers has no picture. Plot them two at a time.")
        largest = table["exposure"].groupby(level=2).sum().nlargest(_MOST_PANELS).index
        name = table.index.names[2]
        panels = {
            f"{name} = {level}": table.xs(level, level=2)
            for level in table.index.levels[2]
            if level in largest
        }
    figure, all_axes = new_axes(table.attrs["title"], len(panels), height=5)
    with np.errstate(divide="ignore"):
        to_colour = np.log if measure == "relativity" else np.asarray
        seen = to_colour(table.loc[table["exposure"] != 0, measure].to_numpy())
        norm = CenteredNorm(0, np.abs(seen[np.isfinite(seen)]).max(initial=1e-9))
        for axes, (title, rows) in zip(all_axes, panels.items(), strict=True):
            values, exposure = (rows[column].unstack(0) for column in (measure, "exposure"))
            x = positions_on(axes.xaxis, values.columns)
            y = positions_on(axes.yaxis, values.index)
            mesh = axes.pcolormesh(
                x, y, to_colour(values.to_numpy()), norm=norm, cmap="RdBu_r", shading="gouraud"
            )
            axes.contourf(x, y, 1.0 * (exposure == 0), [0.5, 1.5], colors="white", alpha=0.75)
            axes.set(
                xlabel=as_text(values.columns.name), ylabel=as_text(values.index.name), title=as_text(title)
            )
            axes.grid(False)
            for axis, index in ((axes.xaxis, values.columns), (axes.yaxis, values.index)):
                if index.name in table.attrs.get("log_axes", ()):
                    by_ratios(axis)
    labels = FuncFormatter(lambda value, _: f"{np.exp(value) if measure == 'relativity' else value:.3g}")
    name = table.attrs.get("measure") or measure
    figure.colorbar(mesh, ax=all_axes, format=labels, label=f"{name} (pale where there is no exposure)")
    return figure
