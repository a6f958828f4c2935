"""Time whole processes, from the dataCar file to a printed table: the command line beside a glum script.

python bench/process.py
"""

from __future__ import annotations

import compileall
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from books import shared
from run import two_digits

RUNS = 7
FORMULA = "numclaims ~ veh_body + C(veh_age) + gender + area + C(agecat) + veh_value"
GLUM = """
import sys
import pandas as pd
from glum import GeneralizedLinearRegressor

data = pd.read_csv(sys.argv[1])
x = data[["veh_body", "veh_age", "gender", "area", "agecat"]].astype("category")
x["veh_value"], rate = data["veh_value"], data["numclaims"] / data["exposure"]
model = GeneralizedLinearRegressor(family="poisson", alpha=0, gradient_tol=1e-6, drop_first=True)
model.fit(x, rate, sample_weight=data["exposure"])
options = {"dispersion": 1.0, "robust": False, "expected_information": True}
print(model.coef_table(x, rate, sample_weight=data["exposure"], **options))
"""


def seconds(arguments: list[str], cache: str) -> float:
    started, environment = time.perf_counter(), os.environ | {"XDG_CACHE_HOME": cache}
    subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL, env=environment)
    return time.perf_counter() - started


def main() -> None:
    path = str(shared("data/insurance/dataCar.csv.gz"))
    ours = ["-m", "jaxglm", "fit", path, FORMULA, "--family", "poisson", "--exposure", "exposure"]
    # pip has done this for glum, but does not for a checkout.
    compileall.compile_dir(Path(__file__).parents[1] / "jaxglm", quiet=1)
    with tempfile.TemporaryDirectory() as cache:
        first, *later = ([seconds(own, cache) for own in (ours, ["-c", GLUM, path])] for _ in range(1 + RUNS))
    print("| run | jaxglm, s | glum, s | ratio |\n|---|--:|--:|--:|")
    for name, (one, other) in {
        "first": first,
        "later": map(statistics.median, zip(*later, strict=True)),
    }.items():
        print(f"| {name} | {one:.2f} | {other:.2f} | {two_digits(other / one)} |")


if __name__ == "__main__":
    main()
