"""From a spectral form to the filtered solution, and the checks on it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from regsolve._types import EPS, Array
from regsolve.inverse._form import SpectralForm
from regsolve.inverse._model import Data, Model
from regsolve.inverse._whiteness import NOT_WHITE, is_correlated, noise_from_differences
from regsolve.linalg._svd import representable
from regsolve.spectral._choose import FEW_ROWS, MILD_CONDITION, NO_FLOOR, Choice, Method, lam_for_noise

#: GML's noise is overruled when it is this many times what the differences of b allow.
_EXCESS_NOISE = 2.5
#: Up to this condition number it is overruled even if the residual looks white.
_WELL_CONDITIONED = 30


@dataclass(frozen=True)
class Estimate:
    """The solution for each side, in the units of `Data.B`: without the centre, and divided by its size."""

    form: SpectralForm
    method: Method
    choice: Choice
    factors: Array
    X: Array
    residual2: Array
    noise2: Array
    dof: Array
    rule: str
    #: Under constraints: x itself, which holds the bounds exactly, and each side's penalized problem.
    settled: Array | None = None
    fits: tuple[Any, ...] = ()

    @classmethod
    def filtered(cls, form: SpectralForm, method: Method, choice: Choice) -> "Estimate":
        spectrum = form.spectrum
        damping = choice.damping(method.filter, spectrum.s)
        f = method.filter.factors(spectrum.s, choice.lam[:, None], choice.p[:, None])
        residual2, noise2 = spectrum.residual2(damping), spectrum.noise2(damping)
        rule = method.rule if method.lam is None else "given"
        return cls(form, method, choice, f, form.solution(f), residual2, noise2, f @ spectrum.counts + form.free, rule)

    def x(self, model: Model, data: Data) -> Array:
        if self.settled is not None:
            return self.settled
        with np.errstate(over="ignore"):
            X = representable(self.X * data.size)
        return X if model.center is None else X + model.center


def checked_estimate(model: Model, data: Data, form: SpectralForm, method: Method) -> tuple[Estimate, Array | None]:
    """The estimate, and its residual b − Ax where that can be had."""
    estimate = Estimate.filtered(form, method, form.choose(method, data.size))
    R = examined_residual(model, data, estimate)
    if (correlated := estimate.choice.doubts.get(NOT_WHITE)) is None:
        return estimate, R
    mistaken, noise = _signal_taken_for_noise(estimate, data, correlated)
    if mistaken.any():
        choice = estimate.choice
        choice.lam[mistaken] = lam_for_noise(
            form.spectrum.select(mistaken), method.filter, choice.p[mistaken], noise[mistaken] ** 2
        )
        choice.doubts = {doubt: sides & ~mistaken for doubt, sides in choice.doubts.items()}
        choice.doubts[NO_FLOOR] |= mistaken & (choice.lam == 0)
        estimate = replace(Estimate.filtered(form, method, choice), rule="gml and differences")
        R = examined_residual(model, data, estimate)
        choice.doubts[NOT_WHITE] &= ~mistaken
    return estimate, R


def examined_residual(model: Model, data: Data, estimate: Estimate) -> Array | None:
    """b − Ax. If lam was chosen from the data, the estimate's doubts are told whether it is white."""
    if data.is_reduced:
        return None
    R = data.raw - model.apply(estimate.x(model, data))
    if estimate.method.lam is None:
        matters = (estimate.residual2 > (1e3 * EPS) ** 2 * len(R)) & (estimate.choice.lam > 0)
        estimate.choice.doubts[NOT_WHITE] = matters & is_correlated(model.noise.whiten(R) / data.size)
    return R


def _signal_taken_for_noise(estimate: Estimate, data: Data, correlated: Array) -> tuple[Array, Array]:
    """The sides on which GML found more noise than the differences of b allow, and the noise those show.

    That is its known failure: on a mildly ill-posed problem, signal can form a false floor in the spectrum.
    """
    spectrum = estimate.form.spectrum
    suspect, noise = np.zeros_like(correlated), np.zeros(len(correlated))
    if estimate.rule != "gml" or spectrum.spare_rows or spectrum.rows < 2 * FEW_ROWS:
        return suspect, noise
    condition = spectrum.s.max() / spectrum.s.min()
    suspect = (estimate.choice.lam > 0) & (
        (condition <= _WELL_CONDITIONED) | (correlated & (condition <= MILD_CONDITION))
    )
    if suspect.any():
        noise[suspect] = noise_from_differences(data.B[:, suspect])
    return suspect & (estimate.noise2 > (_EXCESS_NOISE * noise) ** 2), noise
