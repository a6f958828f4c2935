"""A fit for each segment of a book."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.analysis.grouping import atoms_named
from jaxglm.batches.batch import Batch
from jaxglm.batches.members import Members
from jaxglm.batches.pool import Pool, check_model
from jaxglm.batches.selections import Segments
from jaxglm.data.labels import MISSING_LEVEL, in_natural_order, too_many_levels
from jaxglm.data.opening import open_source
from jaxglm.data.table import Table
from jaxglm.design.formula import Atom
from jaxglm.design.variables import atom_labels
from jaxglm.models.model import Model

# The most columns that by= may name.
_MOST_COLUMNS = 4
# With more segments than this, and under two rows to a segment, by= looks like an identifier.
_MANY_SEGMENTS = 500


def fit_by(model: Model, data: Any, by: str | Sequence[str], **options: Any) -> Batch:
    """Fit a model within each segment of the data.

    Levels, base levels and knots are those of all the rows, so that a column of `params` means the same in
    every segment.

    Args:
        model: A `GLM` or `Likelihood`, not yet fitted.
        data: The rows, in any form that `GLM.fit` takes.
        by: A column, a term such as "cut(age, [25])", or several.
        options: The arguments of the model's `fit`, such as `memory_limit`.

    Returns:
        The batch of fits, by segment.

    Example:
        >>> import jaxglm
        >>> rows = {"area": ["A", "A", "A", "B", "B", "B"], "claims": [1, 2, 3, 2, 3, 4]}
        >>> batch = jaxglm.fit_by(jaxglm.GLM("claims ~ 1", "poisson"), rows, "area")
        >>> batch.params["Intercept"].round(3).to_dict()
        {'A': 0.693, 'B': 1.099}
    """
    check_model(model, "fit_by")
    source = open_source(data)
    atoms = atoms_named(by, source.names, _MOST_COLUMNS)
    names = [name for atom in atoms for name in atom.expression.columns]
    pool = Pool.of(model, source, names, options, may_stream=False)
    labels, codes = _segments(atoms, pool.encoded.source.read(names), model.missing)
    used = pool.encoded.sample.used
    if used is not None:
        codes = codes[used]
    sizes = np.bincount(codes, minlength=len(labels))
    order = np.argsort(codes.astype(np.min_scalar_type(len(labels))), kind="stable")
    positions = np.split(order, sizes.cumsum()[:-1])
    return Batch(labels, pool.names, Members(pool, Segments(positions)))


def _segments(atoms: list[Atom], table: Table, missing: str) -> tuple[pd.Index, np.ndarray]:
    """The labels of the segments that occur, and each row's position among them."""
    codes, values = zip(*(_values(atom, table, missing) for atom in atoms), strict=True)
    shape = [len(levels) for levels in values]
    names = [atom.expression.name for atom in atoms]
    places, cells = pd.factorize(np.ravel_multi_index(codes, shape), sort=True)
    if len(cells) > max(_MANY_SEGMENTS, len(table) / 2):
        raise too_many_levels(" and ".join(names), len(cells))
    index = pd.MultiIndex.from_arrays(
        [levels[at] for levels, at in zip(values, np.unravel_index(cells, shape), strict=True)], names=names
    )
    return index if len(atoms) > 1 else index.get_level_values(0), places


def _values(atom: Atom, table: Table, missing: str) -> tuple[np.ndarray, pd.Index]:
    """Each row's code for one term of by=, and the labels of those codes.

    A column's segments are labelled by its own values, so that 2020 stays a number.
    """
    if missing == "error":
        remedy = "Fill them in, or give the model missing='level' to make them a segment."
        table.refuse(atom.expression.absent(table), f"by={atom.expression.name!r} is missing", remedy)
    column = atom.expression.column
    if atom.function == "cut" or column is None:
        found = atom_labels(atom, table)
        return found.codes, pd.Index(found.levels)
    codes, distinct = table.factorized(column)
    values = distinct.tolist()
    ordered = pd.Index(values if table.frame[column].dtype == "category" else in_natural_order(values))
    codes = np.append(ordered.get_indexer(values), len(values))[codes]
    return codes, ordered.append(pd.Index([MISSING_LEVEL])) if codes.max() == len(values) else ordered
