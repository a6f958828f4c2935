"""The quote sheet: a policy's values go in, and live formulas over the other sheets give its rate."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from openpyxl.styles import Alignment, Border, Font, Side
from openpyxl.utils import get_column_letter
from openpyxl.worksheet.datavalidation import DataValidation
from openpyxl.worksheet.formula import ArrayFormula
from openpyxl.worksheet.worksheet import Worksheet

from jaxglm.design.expression import Expression
from jaxglm.pricing.plans.plan_parts import (
    BASE_RATE,
    CONDITION,
    DECIMALS,
    LIMIT_VALUES,
    Document,
    limit_title,
    own_components,
)
from jaxglm.pricing.plans.tariff import HALVES_UP
from jaxglm.pricing.plans.workbook import styles
from jaxglm.pricing.plans.workbook.formulas import Formulas, NoFormula, positive_at
from jaxglm.pricing.plans.workbook.quote_inputs import Input, inputs_of
from jaxglm.pricing.plans.workbook.styles import HEADER_ROW, put

NOT_RATED = "not rated"
_ABOUT = (
    "Choose or type a policy's values in the shaded cells. The rate follows any edits to the other sheets. "
    "If no numbers show, enable editing."
)
# The hidden columns: one of working cells, and then the list of each drop-down.
_WORKING_COLUMN = 5
# Excel's limit on the characters of a formula.
_LONGEST_FORMULA = 8_192

Addresses = Mapping[tuple[str, Any], str]


def write_quote(sheet: Worksheet, document: Document, sheets: Addresses, cover: Addresses) -> None:
    """Write the quote sheet, or a note of why the plan can have none.

    `sheets` names each table's sheet, and `cover` has the address of each base rate and limit.
    """
    about = _ABOUT
    try:
        _Quote(sheet, document, sheets, cover).write()
    except NoFormula as reason:
        sheet.delete_rows(1, sheet.max_row)
        sheet.data_validations.dataValidation = []
        about = f"This plan has no quote sheet, as {reason}. Compute that as a column, and fit again."
    labels = [cell.value for cell in sheet["A"]]
    styles.lay_out(sheet, "Quote", about, [styles.width_for(labels), 36, 16])
    sheet.sheet_view.showGridLines = False


@dataclass
class _Quote:
    sheet: Worksheet
    document: Document
    sheets: Addresses
    cover: Addresses
    # The last row written, and the last of the hidden working cells.
    row: int = HEADER_ROW
    working_row: int = HEADER_ROW
    cells: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.formulas = Formulas(self.cells, self._working)

    def write(self) -> None:
        self._headings(["variable", "value"])
        inputs = inputs_of(self.document)
        for list_column, (column, entry) in enumerate(inputs.items(), _WORKING_COLUMN + 1):
            self._input(column, entry, list_column)
        rate = self._rate(own_components(self.document), None)
        label = put(self.sheet, HEADER_ROW, 1, "rate for one unit of exposure")
        result = self.sheet.cell(HEADER_ROW, 2, f'=IFERROR({rate},"{NOT_RATED}")')
        label.font = styles.BOLD
        result.font = Font(name="Calibri", size=14, bold=True)
        result.number_format = styles.RATE
        result.alignment = Alignment(horizontal="left")
        for place in range(_WORKING_COLUMN, _WORKING_COLUMN + 1 + len(inputs)):
            self.sheet.column_dimensions[get_column_letter(place)].hidden = True
        self.sheet.print_area = f"A1:C{self.row}"

    def _headings(self, headings: list[str]) -> None:
        self.row += 2
        styles.put_headings(self.sheet, self.row, headings, left=2)

    def _input(self, column: str, entry: Input, list_column: int) -> None:
        self.row += 1
        put(self.sheet, self.row, 1, column)
        cell = put(self.sheet, self.row, 2, entry.example)
        number_format = "yyyy-mm-dd" if isinstance(entry.example, datetime.date) else "General"
        styles.mark_editable(cell, "@" if entry.is_label else number_format)
        cell.alignment = Alignment(horizontal="left")
        self.cells[column] = f"$B${self.row}"
        if not entry.choices:
            return
        for place, choice in enumerate(entry.choices, 1):
            put(self.sheet, HEADER_ROW + place, list_column, choice)
        list_letter = get_column_letter(list_column)
        # A level that is added to a table later is not in the list, so another value draws only a question.
        choices = DataValidation(
            "list",
            formula1=f"${list_letter}${HEADER_ROW + 1}:${list_letter}${HEADER_ROW + len(entry.choices)}",
            allow_blank=True,
            showErrorMessage=entry.is_closed,
            errorStyle="warning",
            error="The plan did not have that level when it was written.",
        )
        choices.add(cell)
        self.sheet.add_data_validation(choices)

    def _working(self, formula: str) -> str:
        self.working_row += 1
        letter = get_column_letter(_WORKING_COLUMN)
        address = f"{letter}{self.working_row}"
        self.sheet[address] = ArrayFormula(address, _checked(formula))
        return f"${letter}${self.working_row}"

    def _line(self, label: str, formula: str, number_format: str, level: str | None = None) -> str:
        """Write a line of the calculation, and give the address of its number."""
        self.row += 1
        put(self.sheet, self.row, 1, label)
        if level is not None:
            self.sheet.cell(self.row, 2, _checked(f'IFERROR({level},"{NOT_RATED}")')).alignment = styles.LEFT
        self.sheet.cell(self.row, 3, _checked(formula)).number_format = number_format
        return f"$C${self.row}"

    def _result(self, label: str, formula: str) -> str:
        address = self._line(label, formula, styles.RATE)
        for cell in self.sheet[self.row][:3]:
            cell.font = styles.BOLD
            cell.border = Border(top=Side("thin"))
        return address

    def _rate(self, names: list[str], title: str | None) -> str:
        """Write the calculation of the plan that has these components, and give the address of its rate.

        `title` is that of the limit which is against the plan, if any.
        """
        parts = [self._component(each) for each in self.document["components"] if each["name"] in names]
        rates, lacks = zip(*parts, strict=True)
        rate = rates[0]
        if len(rates) > 1:
            self.row += 1
            rate = self._result(" + ".join(names), "+".join(rates))
        has_no_cover = f"AND({','.join(lacks)})" if all(lacks) else ""
        for index, limit in enumerate(self.document.get("limits", ())):
            if limit["of"] == names:
                rate = self._limited(rate, limit, limit_title(index), has_no_cover)
        if decimals := self.cover.get((DECIMALS, title)):
            scale = f"10^{decimals}"
            is_count = f"AND(ISNUMBER({decimals}),{decimals}>=0,{decimals}=INT({decimals}))"
            rounded = f"INT({rate}*({scale}*{HALVES_UP!r})+0.5)/{scale}"
            rate = self._result("rounded", f"IF({is_count},{rounded},NA())")
        return rate

    def _component(self, component: Document) -> tuple[str, str]:
        """Write a component. Give the address of its rate, and any condition that the policy lacks it."""
        name = component["name"]
        self._headings([name, "level", "factor"])
        first = self._line(BASE_RATE, positive_at(self.cover[BASE_RATE, name]), styles.RATE)
        last = first
        fails = []
        for condition in map(Expression.parse, component.get("conditions", ())):
            value = self.formulas.value(condition.tree)
            last = self._line(
                f"{CONDITION} {condition.name}", f"IF(OR({value}=0,{value}=1),{value},NA())", "0"
            )
            fails.append(f"IFERROR({last}=0,FALSE)")
        lacks = f"OR({','.join(fails)})" if fails else ""
        for column in map(Expression.parse, component.get("columns", ())):
            value = self.formulas.value(column.tree)
            last = self._line(column.name, positive_at(value), styles.RATE)
        for table in component["tables"]:
            level, relativity = self.formulas.look_up(self.sheets[name, table["name"]], table)
            last = self._line(table["name"], relativity, styles.RELATIVITY, level)
        return self._result("product", _zero_if(lacks, f"PRODUCT({first}:{last})")), lacks

    def _limited(self, rate: str, limit: Document, title: str, has_no_cover: str) -> str:
        current = positive_at(self._rate(limit["against"], title)) if limit["against"] else None
        cap, collar, minimum = (self.cover[key, title] for key in LIMIT_VALUES)
        self._headings([title, "", "rate"])
        held = rate
        # MIN and MAX pass over the text of a limit that is not set.
        if current is not None:
            at_cap = _if_set(cap, f"{cap}>-1", f"{current}*(1+{cap})")
            at_collar = _if_set(collar, f"AND({collar}>=0,{collar}<=1)", f"{current}*(1-{collar})")
            highest = self._line("at the cap", at_cap, styles.RATE)
            lowest = self._line("at the collar", at_collar, styles.RATE)
            are_crossed = f"AND(COUNT({highest},{lowest})=2,{highest}<{lowest})"
            held = f"IF({are_crossed},NA(),MAX(MIN({rate},{highest}),{lowest}))"
        least = self._line("minimum", _if_set(minimum, f"{minimum}>0", minimum), styles.RATE)
        for row in range(self.row - (2 if current else 0), self.row + 1):
            self.sheet.cell(row, 3).alignment = styles.RIGHT
        return self._result("within the limits", _zero_if(has_no_cover, f"MAX({held},{least})"))


def _zero_if(condition: str, formula: str) -> str:
    return f"IF({condition},0,{formula})" if condition else formula


def _if_set(limit: str, is_valid: str, value: str) -> str:
    """A formula for the value that a limit's cell gives: "none" if the cell says so, and #N/A if invalid."""
    unset = f'IF(LOWER(TRIM({limit}))="none","none",NA())'
    return f"IF(ISNUMBER({limit}),IF({is_valid},{value},NA()),{unset})"


def _checked(formula: str) -> str:
    if len(formula) >= _LONGEST_FORMULA:
        raise NoFormula("one of its formulas would be too long for a spreadsheet")
    return f"={formula}"
