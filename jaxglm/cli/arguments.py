"""The flags of the command line. Each is named after the library's argument."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any, NoReturn

from jaxglm.version import __version__

_FILES = "CSV, xlsx, Parquet, Feather or SAS; a folder or a quoted glob reads several"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxglm: error: {message}. See '{self.prog} --help'.\n")


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="jaxglm", description="Fit and score insurance pricing models.")
    top.add_argument("--version", action="version", version=f"jaxglm {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose, add_flags in (
        ("demo", "fit a simulated motor book and show the estimates beside the truth", _demo_flags),
        ("explore", "show a book's experience by every variable, and its dirty rows", _explore_flags),
        ("fit", "fit a GLM to a file", _fit_flags),
        ("predict", "score a file with a saved model or plan", _predict_flags),
        ("run", "carry out a job file: models, plans and prices", _run_flags),
    ):
        add_flags(commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}."))
    return top


def flag_names() -> set[str]:
    """The arguments of the library that `explore`, `fit` or `predict` has a flag for."""
    commands = (["explore", ""], ["fit", "", "", "--family", ""], ["predict", "", "", "--out", ""])
    names = {name for command in commands for name in vars(parser().parse_args(command))}
    return names - {"command", "file", "formula", "model"}


def _demo_flags(demo: argparse.ArgumentParser) -> None:
    demo.add_argument("--seed", type=_whole_number, default=0, help="of the simulation (default: 0)")
    demo.add_argument(
        "--report", default="demo-report.html", metavar="FILE", help="(default: demo-report.html)"
    )


def _explore_flags(explore: argparse.ArgumentParser) -> None:
    explore.add_argument("file", metavar="FILE", help=_FILES)
    total = explore.add_argument_group(
        "the totals", "Any may be left out. COLUMN may also be an expression, such as days/365."
    ).add_argument
    total("--exposure", metavar="COLUMN", help="each row's years of cover (default: each row is one unit)")
    by_peril = "; or PERIL=COLUMN, repeated for each peril"
    total("--counts", metavar="COLUMN", action="append", help=f"the number of claims{by_peril}")
    total("--actual", metavar="COLUMN", action="append", help=f"what the claims cost{by_peril}")
    _reading_flags(explore)
    _memory_flag(explore.add_argument)
    output = explore.add_argument_group("the output").add_argument
    output(
        "--report", metavar="REPORT.html", help="write a page with a picture and a table for each variable"
    )
    output("--out", metavar="TABLES.csv", help="write those tables as one CSV file")


def _fit_flags(fit: argparse.ArgumentParser) -> None:
    fit.add_argument("file", metavar="FILE", help=_FILES)
    fit.add_argument("formula", metavar="FORMULA", help='such as "claims ~ area + C(agecat) + log(value)"')
    model = fit.add_argument_group(
        "the model", "COLUMN may also be an expression, such as days/365."
    ).add_argument
    families = (
        "normal, poisson, gamma, inverse_gaussian, binomial, negative_binomial, tweedie, lognormal, "
        "weibull or pareto"
    )
    model("--family", required=True, help=families)
    model("--power", type=float, metavar="P", help="hold the Tweedie power at P (default: estimate it)")
    model("--link", type=_number_or_word, help="log, identity, inverse, logit, probit, cloglog or a power")
    model("--exposure", metavar="COLUMN", help="the response is a total over this many units")
    model("--weights", metavar="COLUMN", help="prior weights")
    model("--replicate", metavar="COLUMN", help="how many times each row counts")
    model("--offset", metavar="COLUMN", action="append", help="added on the link scale; may be repeated")
    model("--counts", metavar="COLUMN", help="claim counts, for the joint Tweedie likelihood")
    model("--dispersion", metavar="TERMS", help='a log-linear model for phi, such as "area + C(agecat)"')
    model("--zero-inflation", metavar="TERMS", help="a logit model of extra zeros, or 1 for a constant")
    model("--truncated", metavar="COLUMN", help="only ground-up amounts above this were recorded")
    model("--censored", metavar="COLUMN", help="a ground-up amount at or above this only reached it")
    model("--scale", type=_number_or_word, default="ml", help="ml (default), pearson, deviance or a number")
    model(
        "--base",
        action="append",
        help="largest (default), first, last, or FACTOR=LEVEL, which may be repeated",
    )
    model("--missing", choices=("error", "drop", "level"), default="error", help="(default: error)")
    fitting = fit.add_argument_group("the fitting").add_argument
    fitting("--information", choices=("observed", "expected"), default="observed", help="(default: observed)")
    fitting("--reml", action="store_true", help="estimate phi, the Tweedie power and variances by REML")
    fitting(
        "--quadrature",
        type=_points,
        default="auto",
        metavar="N",
        help="points for random effects; 1 is Laplace (default: auto)",
    )
    fitting("--optimizer", choices=("newton", "lbfgs"), default="newton", help="(default: newton)")
    fitting("--max-iterations", type=_whole_number, metavar="N", help="when to give up")
    _reading_flags(fit)
    _resource_flags(fit)
    output = fit.add_argument_group("the output").add_argument
    output("--out", metavar="MODEL.json", help="save the model")
    output("--report", metavar="REPORT.html", help="write a page of tables, tests and plots")
    output(
        "--format", choices=("text", "csv"), default="text", help="the summary (default), or its table as CSV"
    )


def _reading_flags(command: argparse.ArgumentParser) -> None:
    read = command.add_argument_group(
        "reading the file", "What is not given is guessed, and the guess is said."
    ).add_argument
    read("--sheet", help="of a workbook, by name or by number from 1")
    read("--encoding", help="such as utf-8, cp1250 or gbk")
    read("--delimiter", metavar="CHAR", help="one character, or tab")
    read("--header-row", type=_whole_number, metavar="N", help="the row with the names of the columns")
    read(
        "--footer-rows", type=_whole_number, metavar="N", help="how many rows at the foot are totals or notes"
    )
    read("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    read("--dates", choices=("dmy", "mdy"), help="the order in dates such as 01/02/2024")
    read("--text", action="append", metavar="COLUMN", help="keep this column as text; may be repeated")
    read("--na", action="append", metavar="TEXT", help="this text means a missing value; may be repeated")


def _memory_flag(add: Callable[..., Any]) -> None:
    add("--memory-limit", metavar="SIZE", help="for the rows, such as 2GB (default: half of what is free)")


def _placement_flags(add: Callable[..., Any]) -> None:
    _memory_flag(add)
    devices = "cpu or gpu for all of that kind, or some: gpu:0,1"
    add("--device", "--devices", dest="devices", metavar="DEVICE", help=devices)


def _resource_flags(command: argparse.ArgumentParser) -> None:
    machines = command.add_argument_group("the machines").add_argument
    _placement_flags(machines)
    machines("--scheduler", metavar="ADDRESS", help="fit on this Dask cluster, whose workers read the files")
    machines(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="a bar on long fits (default: in a terminal)",
    )


def _run_flags(run: argparse.ArgumentParser) -> None:
    run.add_argument("job", metavar="JOB.toml", help="the data, the models and where the results go")
    run.add_argument("--force", action="store_true", help="do again what is finished and unchanged")
    _resource_flags(run)


def _predict_flags(predict: argparse.ArgumentParser) -> None:
    predict.add_argument(
        "model", metavar="MODEL", help="a model file, or a rating plan in .json, .csv or .xlsx"
    )
    predict.add_argument("file", metavar="FILE", help="the rows to score")
    predict.add_argument(
        "--out", required=True, help="a .csv, .csv.gz, .parquet or .xlsx file: the rows and their predictions"
    )
    predict.add_argument(
        "--kind",
        help="total (default), rate, link, dispersion, variance; for Tweedie, frequency, severity, no_claim; "
        "with extra zeros, zero_inflation; with deductibles, recorded",
    )
    predict.add_argument(
        "--level", type=float, help="add standard errors and confidence limits, at a level such as 0.95"
    )
    predict.add_argument(
        "--unseen",
        choices=("error", "base", "average"),
        default="error",
        help="for new levels (default: error)",
    )
    predict.add_argument(
        "--random",
        choices=("mean", "mode", "average"),
        default="mean",
        help="how random effects count (default: mean)",
    )
    predict.add_argument("--column", help="the new column's name (default: prediction, or rate for a plan)")
    _placement_flags(predict.add_argument)
    _reading_flags(predict)


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _points(text: str) -> int | str:
    return text if text == "auto" else _whole_number(text)


def _whole_number(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")
    return int(text)
