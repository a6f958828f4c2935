"""Run by test_devices in a process of its own, which has three CPU devices and forbids implicit transfers."""

import pickle
import sys

import jax
from helpers import scale_book

import jaxglm

MODEL = jaxglm.GLM("claims ~ territory + coverage * value", "poisson", exposure="exposure")


def work(devices):
    rows = scale_book()
    unclaimed = rows.assign(claims=rows["claims"].where(rows["territory"] != "A last", 0))
    fit = MODEL.fit(rows, devices=devices)
    return fit, {
        "fit": fit,
        "streamed": MODEL.fit(rows, devices=devices, memory_limit="20KB"),
        "separated": MODEL.fit(unclaimed, devices=devices),
        "tests": jaxglm.type3(fit),
        "predictions": fit.predict(rows),
        "resamples": jaxglm.bootstrap(MODEL, rows, 20, devices=devices).params,
        "folds": jaxglm.cross_validate(MODEL, unclaimed, 3, devices=devices).stderr,
        "logliks": jaxglm.fit_by(MODEL, unclaimed, "multicar", devices=devices).loglik,
        "segments": jaxglm.fit_by(MODEL, rows, "credit", devices=devices).params,
    }


if __name__ == "__main__":
    fit, results = work("cpu")
    blocks = fit.result.training.problem.encoded.store.blocks
    results["homes"] = [{x.device.id for x in jax.tree.leaves(block[:3])} for block in blocks]
    pickle.dump(results, sys.stdout.buffer)
