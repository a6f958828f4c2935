"""The marginal likelihood along the log strengths of penalties, if the log-likelihood were quadratic.

It needs no pass over the rows. So it gives the exact one a start, and a guess at its curvature.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from jaxglm.engine.blas import blas_threads_for
from jaxglm.engine.linalg.covariance import Covariance
from jaxglm.engine.linalg.information import Factorisation, Information
from jaxglm.engine.linalg.symmetric import Symmetric
from jaxglm.engine.mixed.prior import Prior
from jaxglm.engine.penalty import Penalty

# The range of a log strength. At the top, a curve is straight but for a millionth of a degree of freedom.
_RANGE = (-45.0, 20.0)
# The search ends at this slope, which in a smooth that is becoming straight is half its excess df.
_LEVEL = 1e-6
# Past this rank, the curvature along a log strength is taken to be this share of the rank.
_HIGH_RANK = 1000
_CURVATURE_BY_RANK = 0.05
# With less curvature than this, a strength no longer matters, and should stay where it is.
_LEAST_CURVATURE = 1e-5
# Other peaks are sought in such steps of the log strength, at least this far from a middling one. The model
# is only an approximation out there, so a rival counts even if it is lower by this much.
_SCAN_STEP = 1.5
_LEAST_REACH = 12.0
_NEARLY_AS_HIGH = 2.0


@dataclass
class WorkingModel:
    """The log-likelihood is score @ β − ½ βᵀ information β, for the coefficients of the prior."""

    prior: Prior
    information: Information
    score: np.ndarray
    # While it is held, a change in another smooth's strength does not factorise a map again.
    _last: Factorisation | None = field(default=None, repr=False)

    def _factorised(self, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray, Factorisation]:
        """The marginal log-likelihood, the mode, and the factorisation of the penalised information.

        The first is in two parts: the fit, which falls with each strength, and the rest, which rises.
        """
        self._last = found = self.information.plus(self.prior.precision(logs)).factorise()
        if found is None:
            raise np.linalg.LinAlgError
        mode = found.solve(self.score)
        rest = self.prior.normaliser(logs)[0] - found.log_determinant / 2
        return np.array([mode @ self.score / 2, rest]), mode, found

    def _parts(self, logs: np.ndarray) -> np.ndarray:
        try:
            return self._factorised(logs)[0]
        except np.linalg.LinAlgError:
            return np.full(2, np.nan)

    def _values(self, trials: np.ndarray, floor: float) -> np.ndarray:
        """The values at rising strengths. Where one must be below the floor, a bound on it will do."""
        parts = np.empty((len(trials), 2))
        parts[[0, -1]] = self._parts(trials[0]), self._parts(trials[-1])
        stretches = [(0, len(trials) - 1)]
        while stretches:
            low, high = stretches.pop()
            if parts[low, 0] + parts[high, 1] < floor:
                parts[low + 1 : high] = parts[low, 0], parts[high, 1]
            elif (middle := (low + high) // 2) > low:
                parts[middle] = self._parts(trials[middle])
                stretches += [(low, middle), (middle, high)]
        return parts.sum(axis=1)

    def _fall(self, logs: np.ndarray) -> tuple[float, np.ndarray]:
        """The marginal log-likelihood and its gradient, negated."""
        parts, mode, factorisation = self._factorised(logs)
        squares = _mean_squares(self.prior.precisions(logs), mode, factorisation.inverse())
        return -parts.sum(), squares / 2 - self.prior.normaliser(logs)[1]

    def rivals(self, logs: np.ndarray, middling: np.ndarray) -> list[np.ndarray]:
        """Log strengths that differ from the peak at `logs` in one place and may be better, the best first.

        A climb can stop on a lesser peak, or on the plateau where a curve is straight. The rivals are the
        other peaks and, for a straight curve, a middling strength: its thin tail is far from quadratic.
        """
        found = []
        with blas_threads_for(len(self.information.inner)):
            floor = self._parts(logs).sum() - _NEARLY_AS_HIGH
            for index, centre in enumerate(middling):
                scan = self._scan(index)
                trials = np.tile(logs, (len(scan), 1))
                trials[:, index] = centre + scan
                values = self._values(trials, floor)
                is_peak = (np.diff(values, prepend=np.inf) > _LEVEL) & (np.diff(values, append=-np.inf) < 0)
                is_peak[scan == 0] |= logs[index] - centre > scan[-1] - _SCAN_STEP
                is_apart = np.abs(scan - min(logs[index] - centre, scan[-1])) > _SCAN_STEP
                rivals = np.flatnonzero(is_peak & is_apart & (values > floor))
                found += [(values[place], trials[place]) for place in rivals]
        return [trial for _, trial in sorted(found, key=lambda pair: -pair[0])]

    def _scan(self, index: int) -> np.ndarray:
        """The log strengths to try. Uneven knots spread a penalty's eigenvalues, and so its peaks, widely."""
        spectrum = self.prior.spectra[index]
        steps = round(max(np.ptp(np.log(spectrum[spectrum > 0])), _LEAST_REACH) / _SCAN_STEP)
        return _SCAN_STEP * np.arange(-steps, steps + 1)

    def best_logs(self, earlier: np.ndarray) -> np.ndarray | None:
        """The log strengths at the maximum, or None if the information is not positive enough for one.

        A search from 0 is the least likely to stay on a plateau. A costly one starts from `earlier`.
        """
        from scipy.optimize import minimize

        # The slope and the curvature grow with a penalty's rank, and the search must see them alike.
        ranks = np.count_nonzero(self.prior.spectra, axis=1)
        scales = np.sqrt(np.where(ranks > _HIGH_RANK, _CURVATURE_BY_RANK * ranks, 1))
        start = np.where((np.abs(earlier) < _LEAST_REACH / 2) & (ranks.max() > _HIGH_RANK), earlier, 0)
        values: list[float] = []

        def fall(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self._fall(scaled / scales)
            values.append(value)
            # Relative to the start, so that the stopping rule sees only what the strengths change.
            return value - values[0], gradient / scales

        try:
            with blas_threads_for(len(self.information.inner)):
                found = minimize(
                    fall,
                    start * scales,
                    jac=True,
                    method="L-BFGS-B",
                    bounds=np.outer(scales, _RANGE),
                    options={"gtol": _LEVEL, "ftol": _LEVEL / 1e3},
                )
        except (np.linalg.LinAlgError, ValueError):
            return None
        return found.x / scales


def _mean_squares(precisions: list[Symmetric], mode: np.ndarray, covariance: Covariance) -> np.ndarray:
    """The posterior mean of βᵀSβ, for each penalty S."""
    return np.array([mode @ (x @ mode) + Penalty(x).shrinkage(covariance).sum() for x in precisions])


def strength_information(
    prior: Prior, tau: np.ndarray, covariance: Covariance, mode: np.ndarray
) -> np.ndarray:
    """The information along the log strengths, at a mode with this covariance."""
    precisions = prior.precisions(tau)
    pulls = np.column_stack([x @ mode for x in precisions])
    squares = _mean_squares(precisions, mode, covariance)
    weights = prior.shares(tau)
    of_normaliser = (np.diag(weights.sum(axis=1)) - weights @ weights.T) / 2
    information = (np.diag(squares) - covariance.traces_of_products(precisions)) / 2 - of_normaliser
    information -= pulls.T @ covariance.times(pulls)
    values, vectors = np.linalg.eigh(information)
    return (vectors * np.maximum(np.abs(values), _LEAST_CURVATURE)) @ vectors.T
