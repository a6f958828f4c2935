"""A demand model as a function of price alone, for each policy of a book.

Whatever does not depend on the price is computed once. The rest becomes a small program that JAX compiles.
"""

from __future__ import annotations

import ast
import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm.analysis.refit import check_fit
from jaxglm.data.readers.headers import Headers
from jaxglm.data.table import Table
from jaxglm.design.expression import Expression, operation_of
from jaxglm.design.variables import Variable
from jaxglm.encoding.roles import merged_reads
from jaxglm.encoding.sample import missing_rows
from jaxglm.errors import FormulaError, check_choice, quoted, suggest, warn
from jaxglm.families.links import Link
from jaxglm.models.fit import Fit
from jaxglm.pricing.book import Book
from jaxglm.pricing.plans.keys import BANDS, TRUTH, Key
from jaxglm.pricing.plans.tables import RateTable
from jaxglm.pricing.plans.tabulate import nested_results, tabulate
from jaxglm.spec.glm import MEAN

# ("price",), ("column", index), or the name of a function of jax.numpy followed by its operands.
Tree = tuple[Any, ...]
_KINKS = ("minimum", "maximum", "less", "less_equal", "greater", "greater_equal")


class Term(NamedTuple):
    """A table that reads the price. `bands` are its keys that do, each with its stride among the cells."""

    bands: tuple[tuple[Tree, int], ...]
    variables: tuple[Tree, ...]
    powers: tuple[tuple[int, ...], ...]
    is_relativity: bool


class Program(NamedTuple):
    link: Link
    terms: tuple[Term, ...]

    @property
    def is_smooth(self) -> bool:
        """Whether demand changes between its jumps."""
        return any(term.variables for term in self.terms)


class Inputs(NamedTuple):
    """By policy: the rest of the predictor, the price-free parts of expressions, and first cells."""

    eta: Any
    columns: list[Any]
    cells: list[Any]


def value_of(tree: Tree, price: Array, columns: list[Array]) -> Array:
    name, *operands = tree
    if name in ("price", "column"):
        return columns[operands[0]] if operands else price
    return getattr(jnp, name)(*(value_of(own, price, columns) for own in operands)).astype(float)


def chance(program: Program, tables: list[Any], inputs: Inputs, price: Array) -> Array:
    """That each policy is written.

    `price` may have more axes in front. It is NaN in a band that had no rows.
    """
    eta = inputs.eta + jnp.zeros_like(price)
    for term, (edges, values), cell in zip(program.terms, tables, inputs.cells, strict=True):
        for (tree, stride), own in zip(term.bands, edges, strict=True):
            x = value_of(tree, price, inputs.columns)
            cell = cell + stride * sum((x >= own[n]).astype(jnp.int32) for n in range(len(own)))
        row = [column.at[cell].get(mode="promise_in_bounds") for column in values]
        gaps = [value_of(tree, price, inputs.columns) - row[n] for n, tree in enumerate(term.variables)]
        total = sum(
            c * math.prod(gap**n for gap, n in zip(gaps, powers, strict=True) if n)
            for c, powers in zip(row[len(gaps) :], term.powers, strict=True)
        )
        eta = eta + (jnp.log(total) if term.is_relativity else total)
    return program.link.mean(eta).value


@dataclass(frozen=True)
class Demand:
    """`seams` are where demand jumps or has a corner: expressions, and the values at which they do.

    `bends` counts the knots and powers that could give a smooth stretch more than one peak.
    """

    fit: Fit
    price: str
    table: Table
    positions: np.ndarray
    program: Program
    tables: list[Any]
    inputs: Inputs
    seams: dict[Tree, list[float]]
    bends: int
    jumps: bool

    @classmethod
    def of(cls, fit: Fit, price: str, book: Book, unseen: str = "error") -> Demand:
        check_choice("unseen", unseen, ("error", "base"))
        price, constant, named = _checked_tables(fit, price, book.source.names)
        reads = merged_reads(*(own.reads for _, own in named))
        others = {
            name: needed for e, needed in reads.items() for name in e.columns if name != price and needed
        }
        table = book.source.read(name for expression in reads for name in expression.columns if name != price)
        missing_rows(table, [Expression.parse(name, [name]) for name in others], "error")
        builder = _Builder(price, table, unseen)
        eta = np.full(len(table), constant)
        for name, own in named:
            if any(price in expression.columns for expression in own.reads):
                builder.add(name, own)
            else:
                eta += np.log(own.relativity(name, table, unseen))
        program = Program(fit.result.glm.link, tuple(builder.terms))
        inputs = Inputs(eta, builder.columns, builder.cells)
        return cls(
            fit,
            price,
            table,
            np.arange(len(table)),
            program,
            builder.tables,
            inputs,
            builder.seams,
            len(builder.bends),
            builder.jumps,
        )

    def on_rows(self, rows: Any) -> Demand:
        return replace(
            self, inputs=jax.tree.map(lambda x: x[rows], self.inputs), positions=self.positions[rows]
        )

    def check_known(self, chances: np.ndarray) -> None:
        if not (known := (chances >= 0) & (chances <= 1)).all():
            self.table.refuse(
                np.isin(np.arange(len(self.table)), self.positions[~known]),
                "The demand model gives no chance between 0 and 1",
                "Keep the prices to bands that it was fitted on, and use a link such as logit.",
            )

    def warn_beyond(self, prices: np.ndarray, which: str) -> None:
        """`prices` has a row for each price that is asked about."""
        tables = [Table(self.table.frame.assign(**{self.price: own})) for own in np.atleast_2d(prices)]
        for variable in _price_variables(self.fit, self.price):
            if variable.extent is not None:
                (low, high) = variable.extent
                expression = variable.atom.expression
                x = np.array([expression.numbers(own) for own in tables])
                slack = 1e-9 * (high - low)
                if (beyond := (x.min(axis=0) < low - slack) | (x.max(axis=0) > high + slack)).any():
                    warn(
                        f"{which} take {expression.name} outside {low:.4g} to {high:.4g}, the range that "
                        f"demand was fitted on, in {self.table.describe(beyond)}. Demand there is a guess: "
                        "narrow the limits."
                    )


def _price_variables(fit: Fit, price: str) -> list[Variable]:
    variables = [variable for own in nested_results(fit.result) for variable in own.designs[MEAN].variables]
    return list({v.atom.expression: v for v in variables if price in v.atom.expression.columns}.values())


def _checked_tables(fit: Fit, price: str, names: list[str]) -> tuple[str, float, list[tuple[str, RateTable]]]:
    """With the price as the formula spells it, since a file's headings match in any case."""
    check_fit(fit, "demand=", glm_only=True)
    if fit.result.glm.family.name != "binomial":
        raise FormulaError(
            f"Demand is the chance of a sale, so it takes a binomial fit, not a {fit.result.glm.family} one."
        )
    if not isinstance(price, str):
        raise FormulaError("price= names the column that the demand model reads the price from.")
    constant, named = tabulate(fit.result)
    columns = [name for _, own in named for expression in own.reads for name in expression.columns]
    if isinstance(names, Headers) and price in names:
        same = list(dict.fromkeys(n for n in columns if n in names and names.index(n) == names.index(price)))
        if len(same) > 1:
            raise FormulaError(
                f"The demand model spells the price as {quoted(same)}. Fit it with one spelling."
            )
        price = same[0] if same else price
    if price not in columns:
        raise FormulaError(
            f"No term of the demand model reads the price, {price!r}, so it cannot say what another price "
            f"would do. Write the price into its formula, as in log({price} / last_year), not a ratio made "
            f"beforehand. Or set price= to another column. {suggest(price, columns)}"
        )
    return price, constant, named


@dataclass
class _Builder:
    price: str
    table: Table
    unseen: str
    terms: list[Term] = field(default_factory=list)
    tables: list[Any] = field(default_factory=list)
    columns: list[np.ndarray] = field(default_factory=list)
    cells: list[np.ndarray] = field(default_factory=list)
    seams: dict[Tree, list[float]] = field(default_factory=dict)
    places: dict[str, int] = field(default_factory=dict)
    bends: set[Any] = field(default_factory=set)
    jumps: bool = False

    def add(self, name: str, own: RateTable) -> None:
        own = own.as_line() if (is_relativity := own.is_interpolated) else own
        moving = [self.price in key.expression.columns for key in own.keys]
        edges = [self._edges(key) if moves else [] for key, moves in zip(own.keys, moving, strict=True)]
        places = [
            _places(key, cuts) if moves else np.arange(len(key.levels) + 1)
            for key, cuts, moves in zip(own.keys, edges, moving, strict=True)
        ]
        # One more place along each key holds what a level or band that the table lacks gets.
        grid = np.pad(
            own.values.reshape(*own.shape, -1), [*[(0, 1)] * len(own.keys), (0, 0)], constant_values=np.nan
        )
        values = grid[np.ix_(*places)].reshape(-1, grid.shape[-1])
        if otherwise := own.default or (own.unseen if self.unseen == "base" else None):
            values[np.isnan(values[:, 0])] = 0 if own.variables else otherwise
        cell = np.zeros(len(self.table), np.int32)
        bands = []
        for index, key in enumerate(own.keys):
            stride = math.prod(map(len, places[index + 1 :]))
            if not moving[index]:
                cell += stride * self._codes(name, key, bool(otherwise))
                continue
            self.jumps |= key.base is not None or not own.variables
            bands.append((tree := self.tree(key.expression.tree), stride))
            # The pieces of a spline meet smoothly, so they only call for a finer search.
            if key.base is None and own.variables and max(map(max, own.powers)) > 1:
                self.bends.update((tree, edge) for edge in edges[index])
            elif key.type == BANDS:
                self._seam(tree, edges[index])
        variables = tuple(self.tree(variable.tree) for variable in own.variables)
        self.bends.update((variables, n) for n in range(1, max(map(sum, own.powers), default=0)))
        cuts = [np.array(own) for own, moves in zip(edges, moving, strict=True) if moves]
        term = Term(tuple(bands), variables, own.powers or ((),), is_relativity)
        self._append(term, cuts, values if own.variables else np.log(values), cell)

    def _append(self, term: Term, cuts: list[np.ndarray], values: np.ndarray, cell: np.ndarray) -> None:
        """A curve and its interaction with a factor become one table, which halves the look-ups."""
        if term in self.terms and not term.is_relativity and [stride for _, stride in term.bands] == [1]:
            index = self.terms.index(term)
            pieces = len(cuts[0]) + 1
            origins = len(term.variables)
            known_cuts = self.tables[index][0]
            known = np.column_stack(self.tables[index][1])
            if (
                len(known) == pieces
                and np.array_equal(cuts, known_cuts)
                and (known == values[:pieces])[:, :origins].all()
            ):
                values = values + np.tile(
                    known * (np.arange(known.shape[1]) >= origins), (len(values) // pieces, 1)
                )
                del self.terms[index], self.tables[index], self.cells[index]
        self.terms.append(term)
        self.tables.append((cuts, list(np.ascontiguousarray(values.T))))
        self.cells.append(cell)

    def _edges(self, key: Key) -> list[float]:
        if key.type not in (BANDS, TRUTH):
            raise FormulaError(
                f"The demand model has a level for each value of {key.expression.name!r}, so it says nothing "
                "of the prices between. Band it with cut()."
            )
        return key.edges if key.type == BANDS else [0.5]

    def _codes(self, name: str, key: Key, may_lack: bool) -> np.ndarray:
        codes = key.codes(self.table).astype(np.int32)
        if may_lack or self.unseen == "base":
            return np.where(codes < 0, len(key.levels) if may_lack else key.position(key.base), codes)
        remedy = "Map it to a known level, or use unseen='base'."
        self.table.refuse(
            codes < 0, f"{key.expression.name!r} has a level that {name!r} was not fitted on", remedy
        )
        return codes

    def _seam(self, tree: Tree, values: list[float]) -> None:
        self.seams[tree] = sorted({*self.seams.get(tree, []), *values})

    def tree(self, node: Any) -> Tree:
        expression = Expression.of(node)
        if self.price not in expression.columns:
            if expression.source not in self.places:
                self.places[expression.source] = len(self.columns)
                self.columns.append(expression.finite_numbers(self.table))
            return "column", self.places[expression.source]
        if isinstance(node, ast.Name):
            return ("price",)
        if isinstance(node, ast.Compare) and len(node.ops) > 1:
            rest = ast.Compare(node.comparators[0], node.ops[1:], node.comparators[1:])
            return (
                "multiply",
                self.tree(ast.Compare(node.left, node.ops[:1], node.comparators[:1])),
                self.tree(rest),
            )
        name, nodes = operation_of(node)
        if name in ("floor_divide", "remainder", "equal", "not_equal"):
            raise FormulaError(
                f"{expression.source} is not a term that a price can be found through. Use cut()."
            )
        operands = [self.tree(own) for own in nodes]
        if name == "absolute":
            self._seam(operands[0], [0.0])
        for other in operands[1:] if name in (*_KINKS, "clip") else ():
            self._seam(("subtract", operands[0], other), [0.0])
        return name, *operands


def _places(key: Key, edges: list[float]) -> np.ndarray:
    """The level of each interval between the edges, or −1."""
    if key.type == TRUTH:
        return np.array([key.position("False"), key.position("True")])
    return key.band_at(np.array([-np.inf, *edges]))
