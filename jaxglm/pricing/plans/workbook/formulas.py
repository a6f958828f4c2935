"""A plan's expressions and look-ups as spreadsheet formulas, which give #N/A or the like if not rated."""

from __future__ import annotations

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from openpyxl.utils import get_column_letter

from jaxglm.data.labels import MISSING_LEVEL, NUMERAL
from jaxglm.data.table import NO_WORDS, YES_WORDS
from jaxglm.design.expression import Expression, unquote
from jaxglm.design.operations import COMPARISONS, DATE_FUNCTIONS, operation_at
from jaxglm.pricing.plans.keys import BANDS, NUMBER, POINTS, STEPS, TRUTH
from jaxglm.pricing.plans.plan_parts import Document
from jaxglm.pricing.plans.workbook.styles import HEADER_ROW

# A look-up reads this many rows past a table's end, for those that a user adds.
_SPARE_ROWS = 200
# Excel's limit on a text within a formula.
_LONGEST_TEXT = 255


class NoFormula(Exception):
    """A spreadsheet cannot compute a part of the plan as jaxglm does. The message says which."""


def _text(value: str) -> str:
    if len(value) > _LONGEST_TEXT:
        raise NoFormula(f"the text {value!r:.40} is too long for a formula")
    return '"' + value.replace('"', '""') + '"'


def _parsed(text: str) -> str:
    """Text as a number, by the decimal point, whatever the user's own settings are.

    A comma spoils it, as NUMBERVALUE would pass over one and read 6,5 as 65.
    """
    return f'_xlfn.NUMBERVALUE(SUBSTITUTE({text},",","x"),".",",")'


def _is_numeral(text: str) -> str:
    """The condition that a text is one plain number. NUMBERVALUE also takes 5%, 1 2 and dates."""
    unsigned = f'SUBSTITUTE(SUBSTITUTE({text},"e-","e"),"e+","e")'
    rest = unsigned
    for character in "0123456789.e+-":
        rest = f'SUBSTITUTE({rest},"{character}","")'
    strays = (f'ISERROR(FIND("{sign}",{unsigned}&" ",2))' for sign in "+-")
    return f'AND({rest}="",{",".join(strays)})'


def _number_at(cell: str) -> str:
    """A formula for the number in a cell, or #N/A if it holds none.

    A spreadsheet would otherwise take an empty cell for 0, and ignore text in a product.
    """
    return f"IF(ISNUMBER({cell}),{cell},NA())"


def positive_at(cell: str) -> str:
    return f"IF({_number_at(cell)}>0,{cell},NA())"


def _numbers_in(labels: str) -> str:
    """A range of labels as numbers, with empty text for any other."""
    return f'IF(ISNUMBER({labels}),{labels},IF({labels}="","",IFERROR({_parsed(labels)},"")))'


@dataclass
class Formulas:
    """Writes the formulas of one quote.

    Attributes:
        inputs: The address of the cell that holds each column's value.
        working: Puts an array formula in a cell of its own, and gives that cell's address.
    """

    inputs: Mapping[str, str]
    working: Callable[[str], str]
    _values: dict[str, str] = field(default_factory=dict)

    def _is_blank(self, column: str) -> str:
        cell = self.inputs[column]
        return f'OR(TRIM({cell})="",{cell}={_text(MISSING_LEVEL)})'

    def _number(self, column: str) -> str:
        cell = self.inputs[column]
        text = f"LOWER(TRIM({cell}))"
        # MATCH would take ? and * for wildcards.
        yes, no = (f"OR(EXACT({text},{{{','.join(map(_text, words))}}}))" for words in (YES_WORDS, NO_WORDS))
        of_text = f"IF({yes},1,IF({no},0,IF({_is_numeral(text)},{_parsed(text)},NA())))"
        return (
            f"IF({self._is_blank(column)},NA(),IF(OR(ISNUMBER({cell}),ISLOGICAL({cell})),1*{cell},{of_text}))"
        )

    def value(self, node: ast.expr) -> str:
        """The address of a working cell that holds an expression's value, or else a constant."""
        if isinstance(node, ast.Constant):
            return repr(float(node.value)).upper()  # type: ignore[arg-type]
        source = ast.unparse(node)
        if source not in self._values:
            self._values[source] = self.working(self._formula(node))
        return self._values[source]

    def _formula(self, node: ast.expr) -> str:
        if isinstance(node, ast.Name):
            return self._number(unquote(node.id))
        if isinstance(node, ast.Compare):
            return self._comparison(node)
        operation, operands = operation_at(node)
        if operation in DATE_FUNCTIONS.values():
            column = unquote(ast.unparse(operands[0]))
            cell = self.inputs[column]
            # Any order but 2024-01-31 would be read by the user's own settings.
            of_text = f'IF(MID({cell},5,1)&MID({cell},8,1)="--",DATEVALUE(LEFT({cell},10)),NA())'
            date = f"IF({self._is_blank(column)},NA(),IF(ISNUMBER({cell}),{cell},{of_text}))"
            return operation.formula.format(date)
        divisor = getattr(operands[-1], "value", 0.5)
        if isinstance(getattr(node, "op", None), (ast.FloorDiv, ast.Mod)) and divisor % 1:
            raise NoFormula(f"a spreadsheet would round {ast.unparse(node)} in another way")
        return operation.formula.format(*map(self.value, operands))

    def _comparison(self, node: ast.Compare) -> str:
        level = getattr(node.comparators[0], "value", None)
        if not isinstance(level, str):
            operands = [self.value(operand) for operand in (node.left, *node.comparators)]
            pairs = zip(node.ops, operands, operands[1:], strict=False)
            return "1*" + "*".join(COMPARISONS[type(op)].formula.format(a, b) for op, a, b in pairs)
        column = unquote(ast.unparse(node.left))
        is_equal = f"EXACT({self.inputs[column]},{_text(level)})"
        if level.lower() in ("true", "false"):
            is_equal = f"IFERROR({self.value(node.left)}={int(level.lower() == 'true')},FALSE)"
        elif NUMERAL.fullmatch(level):
            is_equal = f"OR({is_equal},IFERROR({self.inputs[column]}={float(level)!r},FALSE))"
        holds = is_equal if isinstance(node.ops[0], ast.Eq) else f"NOT({is_equal})"
        return f"IF({self._is_blank(column)},NA(),1*{holds})"

    def look_up(self, sheet: str, table: Document) -> tuple[str, str]:
        """The formulas of the level that the quote has in a table, and of its relativity."""
        definition = table["definition"]
        keys = definition["keys"]
        last = HEADER_ROW + len(table["rows"]) + _SPARE_ROWS
        letters = map(get_column_letter, range(1, len(keys) + len(table["columns"]) + 1))
        columns = [f"'{sheet}'!${letter}${HEADER_ROW + 1}:${letter}${last}" for letter in letters]
        labels, values = columns[: len(keys)], columns[len(keys) :]
        if keys and keys[0]["type"] == POINTS:
            return '""', self._interpolated(keys[0], labels[0], values[0])
        levels = [{row["levels"][index] for row in table["rows"]} for index in range(len(keys))]
        matches = "*".join(map(self._matches, keys, labels, levels))
        row = self.working(f"MATCH(1,1*{matches},0)") if keys else "1"
        level = '&" : "&'.join(f"INDEX({column},{row})" for column in labels) or '""'
        relativity = positive_at(f"INDEX({values[0]},{row})")
        if definition["variables"]:
            relativity = self._curve(
                definition, [self.working(_number_at(f"INDEX({column},{row})")) for column in values]
            )
        if definition["default"]:
            is_given = f"AND({','.join(map(self._is_given, keys, levels))})"
            level = f'IF(ISNUMBER({row}),{level},IF({is_given},"not listed",NA()))'
            relativity = f"IF(ISNUMBER({row}),{relativity},IF({is_given},{definition['default']!r},NA()))"
        return level, relativity

    def _any_blank(self, expression: Expression) -> str:
        return f"OR({','.join(map(self._is_blank, expression.columns)) or 'FALSE'})"

    def _is_given(self, key: Document, levels: set[str]) -> str:
        """The condition that the quote has a usable value of a key, whether the table lists it or not."""
        expression = Expression.parse(key["expression"])
        if key["type"] in (BANDS, STEPS) or expression.column is None:
            is_given = f"ISNUMBER({self.value(expression.tree)})"
        else:
            is_given = f"NOT({self._any_blank(expression)})"
        return f"OR({is_given},{self._any_blank(expression)})" if MISSING_LEVEL in levels else is_given

    def _matches(self, key: Document, labels: str, levels: set[str]) -> str:
        """An array that is 1 in the rows which have the quote's level of a key."""
        expression = Expression.parse(key["expression"])
        is_missing = f"({labels}={_text(MISSING_LEVEL)})"
        numbers = [float(level) for level in levels - {MISSING_LEVEL}] if key["type"] == NUMBER else []
        # Codes such as 1.1 and 1.10, or very long ones, are told apart only by their text.
        is_numeric = bool(numbers) and len({f"{x:.14g}" for x in numbers}) == len(numbers)
        if key["type"] == BANDS:
            x = self.value(expression.tree)
            bare = f'SUBSTITUTE(SUBSTITUTE({labels}," ",""),">=","")'
            low = _parsed(f'LEFT({bare},FIND("to",{bare}&"to")-1)')
            high = _parsed(f'MID({bare},FIND("<",{bare})+1,99)')
            # An edge that cannot be read leaves its band empty, and not open.
            low = f'IF(LEFT({bare},1)="<",-1E+300,IFERROR({low},1E+300))'
            high = f'IF(ISERROR(FIND("<",{bare})),1E+300,IFERROR({high},-1E+300))'
            holds = f"({low}<={x})*({x}<{high})"
        elif key["type"] == STEPS:
            holds = f"({_numbers_in(labels)}={self._step_below(self.value(expression.tree), labels)})"
        elif key["type"] == TRUTH:
            x = self.value(expression.tree)
            holds = f'((({labels}="True")+({labels}=TRUE))*({x}=1)+({labels}="False")*({x}=0))'
        elif is_numeric or expression.column is None:
            holds = f"({_numbers_in(labels)}={self.value(expression.tree)})"
        else:
            holds = f"EXACT({labels},{self.inputs[expression.column]})"
        return f"IF({self._any_blank(expression)},{is_missing},{holds})"

    def _step_below(self, x: str, labels: str) -> str:
        numbers = _numbers_in(labels)
        return self.working(
            f"IF({x}<MIN({numbers}),MIN({numbers}),MAX(IF({numbers}<={x},{numbers},-1E+300)))"
        )

    def _interpolated(self, key: Document, labels: str, values: str) -> str:
        x = self.value(Expression.parse(key["expression"]).tree)
        numbers = _numbers_in(labels)
        low = self._step_below(x, labels)
        above = f"MIN(IF({numbers}>={x},{numbers},1E+300))"
        high = self.working(f"IF({x}>MAX({numbers}),MAX({numbers}),{above})")
        first, second = (
            self.working(positive_at(f"INDEX({values},MATCH({end},{numbers},0))")) for end in (low, high)
        )
        return f"IF({high}={low},{first},{first}+({second}-{first})*({x}-{low})/({high}-{low}))"

    def _curve(self, definition: Document, values: list[str]) -> str:
        xs = [self.value(Expression.parse(variable).tree) for variable in definition["variables"]]
        distances = [self.working(f"{x}-{origin}") for x, origin in zip(xs, values, strict=False)]
        terms = []
        for coefficient, powers in zip(values[len(xs) :], definition["powers"], strict=True):
            factors = [f"{x}^{power}" for x, power in zip(distances, powers, strict=True) if power]
            terms.append(self.working("*".join([coefficient, *factors])))
        return f"EXP({'+'.join(terms)})"
