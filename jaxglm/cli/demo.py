"""`jaxglm demo`: a fit to a simulated book, beside the relativities that generated it."""

from __future__ import annotations

import time
from argparse import Namespace

from jaxglm.data import simulate
from jaxglm.data.writing import check_writable
from jaxglm.models.glm import GLM
from jaxglm.results.sections import Section, as_text


def main(arguments: Namespace) -> int:
    check_writable(arguments.report)
    book = simulate.simulate_book(arguments.seed)
    terms = [name if book[name].dtype.kind != "i" else f"C({name})" for name in simulate.FREQUENCY]
    bases = {name: next(iter(levels)) for name, levels in simulate.FREQUENCY.items()}
    model = GLM(f"claims ~ {' + '.join(terms)} + policy_age", "poisson", exposure="exposure", base=bases)
    started = time.perf_counter()
    fit = model.fit(book)
    seconds = time.perf_counter() - started

    truth = {
        f"{name}[{level}]": x for name, levels in simulate.FREQUENCY.items() for level, x in levels.items()
    }
    truth |= {"Intercept": simulate.BASE_FREQUENCY, "policy_age": simulate.FREQUENCY_PER_POLICY_YEAR}
    table = fit.table().query("status == ''")
    table = table.assign(truth=table.index.map(truth))
    covered = table["truth"].between(table["relativity_lower"], table["relativity_upper"])
    numbers = table[["truth", "relativity", "relativity_lower", "relativity_upper"]]
    rows = [
        [name, *(f"{x:.3f}" for x in values), "" if inside else "outside the limits"]
        for (name, *values), inside in zip(numbers.itertuples(), covered, strict=True)
    ]
    header = ["Relativity", "Truth", "Estimate", "95% lower", "upper", ""]
    print(
        f"A simulated book: {simulate.VEHICLES:,} vehicles, two coverages, {book['claims'].sum():,} claims.\n"
    )
    print(fit.summary(), as_text([Section("Estimates beside the truth", header, rows)]), sep="\n\n")
    print(f"\n{covered.sum()} of the {len(covered)} true values lie within their 95% limits.")
    print(f"The fit took {seconds:.1f} s, compilation included.", flush=True)

    from jaxglm.report.document import write_report

    holdout = simulate.simulate_book(arguments.seed + 1)
    write_report(fit, arguments.report, holdout=holdout, title="Claim frequency of a simulated motor book")
    print(f"The report, with tests and plots, is in {arguments.report}.")
    return 0
