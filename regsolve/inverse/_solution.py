"""The result of `solve`."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from regsolve import _checks as checks
from regsolve._labels import attach
from regsolve._types import Array, Labelled
from regsolve.inverse._estimate import Estimate
from regsolve.inverse._form import stated_noise2
from regsolve.inverse._model import Data, Layout, Model
from regsolve.inverse._uncertainty import Posterior
from regsolve.spectral import _gml

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

#: A residual with fewer degrees of freedom than this says nothing of the noise.
_LEAST_FREEDOM = 0.9


@dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """A regularized solution, with the evidence for it.

    With several right-hand sides, each scalar below is an array with an entry for each, and each vector gains a last
    axis. pandas labels of A and b are carried over.

    Attributes
    ----------
    x
        The solution.
    lam, delta, p
        The filter: factors σ^(2p+2) / (σ^(2p+2) + Δ²) for Tikhonov's, with Δ = lam^(p+1).
    noise_std
        The estimated standard deviation of the noise in b, as a multiple of `sigma` if that was given. An exact fit
        leaves nothing to estimate it from: it is then 1 with `sigma`, and 0 without.
    residual_norm
        ‖Ax − b‖, weighted by `sigma` if that was given.
    dof
        The degrees of freedom spent on the fit.
    filter_factors, singular_values
        Of the components that were computed, after weighting and transformation to standard form.
    rule, route
        What chose lam, and how the problem was factored.
    smoothing
        The prior that ``smoothing="auto"`` chose; `smoothing_scores` has the others.
    warnings
        The reasons to doubt the answer.
    """

    x: Labelled
    lam: Any
    delta: Any
    p: Any
    noise_std: Any
    residual_norm: Any
    dof: Any
    filter_factors: Array
    singular_values: Array
    rule: str
    route: str
    smoothing: str | None
    warnings: tuple[str, ...]
    _estimate: Estimate = field(repr=False)
    _layout: Layout = field(repr=False)
    _size: Array = field(repr=False)
    _b: Array | None = field(repr=False)
    _residual: Array | None = field(repr=False)

    def __repr__(self) -> str:
        shown = "".join(f", {name}={_brief(getattr(self, name))}" for name in ("lam", "p", "noise_std", "dof"))
        return (
            f"Solution(x of shape {self.x.shape}{shown}, {len(self.warnings)} warning{'s' * (len(self.warnings) != 1)})"
        )

    @property
    def residual(self) -> Labelled:
        """b − Ax, unweighted."""
        if self._residual is None:
            raise ValueError("the residual is not kept for a Dask array, which is read only once; compute b - A @ x")
        return self._layout.like_b(self._residual, "residual")

    @cached_property
    def _posteriors(self) -> list[Posterior]:
        return [Posterior(self._estimate, side, size) for side, size in enumerate(self._size)]

    @cached_property
    def std(self) -> Labelled:
        """The posterior standard deviation of each entry of x under the model; by resampling under constraints."""
        return self._layout.like_x(np.column_stack([posterior.std() for posterior in self._posteriors]), "std")

    def interval(self, level: float = 0.95) -> tuple[Labelled, Labelled]:
        """The lower and upper ends of a band that holds each entry of x with probability `level`, under the model."""
        if not 0 < checks.scalar("level", level) < 1:
            raise ValueError(f"level must be between 0 and 1, not {level}")
        if self._columns.dtype.kind == "c":
            raise ValueError("a complex solution has no intervals; use std or sample")
        tails = [(1 - level) / 2, (1 + level) / 2]
        if self._estimate.fits:
            low, high = np.stack([np.quantile(found.resampled, tails, axis=0) for found in self._posteriors], axis=-1)
            low, high = np.minimum(low, self._columns), np.maximum(high, self._columns)
        else:
            low, high = (
                self._columns + z * np.reshape(np.asarray(self.std), self._columns.shape) for z in ndtri(tails)
            )
        return self._layout.like_x(low, "low"), self._layout.like_x(high, "high")

    def covariance(self, *, side: int = 0) -> Labelled:
        """The posterior covariance of x, flattened. `side` picks one of several right-hand sides."""
        labels = self._layout.unknowns
        return attach(self._posteriors[self._side(side)].covariance(), labels, labels)

    def sample(self, count: int = 1, *, seed: Any = 0, side: int = 0) -> Labelled:
        """Draws from the posterior, along a new first axis. `seed` goes to `numpy.random.default_rng`."""
        posterior, layout = self._posteriors[self._side(side)], self._layout
        draws = posterior.draws(
            self._columns[:, side], checks.count("count", count, least=1), np.random.default_rng(seed)
        )
        return (
            draws.reshape(count, *layout.x_shape) if layout.unknowns is None else attach(draws, None, layout.unknowns)
        )

    def resolution(self, *, side: int = 0) -> Labelled:
        """The matrix R with x − center = R (x_true − center) for exact data: row i is what x[i] averages over."""
        labels = self._layout.unknowns
        return attach(self._posteriors[self._side(side)].resolution(len(self._columns)), labels, labels)

    @property
    def _columns(self) -> Array:
        return np.asarray(self.x).reshape(-1, len(self._size))

    @property
    def smoothing_scores(self) -> "pd.DataFrame":
        """The priors that ``smoothing="auto"`` tried, best first. `score` is twice the log-likelihood ratio."""
        import pandas as pd

        if self.smoothing is None:
            raise ValueError("priors are compared only with smoothing='auto'")
        return pd.DataFrame(list(self._estimate.form.scores), columns=["prior", "length", "score"])

    def plot(self, *, t: ArrayLike | None = None, truth: ArrayLike | None = None, side: int = 0) -> "Figure":
        """One sheet of diagnostics, as `regsolve.plot.sheet` draws it. It needs the extra "plot"."""
        from regsolve import plot

        return plot.sheet(self, t=t, truth=truth, side=side)

    def summary(self) -> str:
        """The parameters, the noise and the warnings as lines of text."""
        form, unknowns = self._estimate.form, len(self._columns)
        entries = {
            "problem": f"{form.rows + form.free:.0f} rows, {unknowns} unknowns, {self.route} route",
            "rule": self.rule,
            **({} if self.smoothing is None else {"smoothing": self.smoothing}),
            "delta": _brief(self.delta),
            "p": _brief(self.p),
            "lam": _brief(self.lam),
            "noise": _brief(self.noise_std),
            "residual": _brief(self.residual_norm),
            "dof": _brief(self.dof),
        }
        lines = [*entries.items(), *(("warning", text) for text in self.warnings)]
        return "\n".join(f"{name:<10}{text}" for name, text in lines)

    def score_grid(
        self, lam: ArrayLike | None = None, p: ArrayLike | None = None, *, delta: ArrayLike | None = None, side: int = 0
    ) -> "pd.DataFrame":
        """The GML score, with a row for each `p` and a column for each `lam` or `delta`, for a search by eye.

        Lower is better. The number of rows times a difference of scores is twice a log-likelihood ratio. `side` picks
        one of several right-hand sides.
        """
        import pandas as pd

        if lam is not None and delta is not None:
            raise ValueError("give lam or delta, not both: delta = lam**(p + 1)")
        form = self._estimate.form
        spectrum = form.spectrum.select(np.array([self._side(side)])).binned()
        if not spectrum.energy.any():
            raise ValueError("there is no score: b has no component that A can explain")
        ps = np.linspace(0, 6, 25) if p is None else checks.vector("p", p)
        name, given = ("lam", lam) if delta is None else ("delta", delta)
        values = (
            form.unit * np.geomspace(spectrum.s.min() / 10, 10, 100) if given is None else checks.vector(name, given)
        )
        if values.min() <= 0 or ps.min() < 0:
            raise ValueError(f"{name} must be positive and p non-negative")
        table = [
            _gml.score_table(
                spectrum, np.log(values) / (1 if delta is None else q + 1) - np.log(form.unit), np.array(q)
            )[0]
            for q in ps
        ]
        return pd.DataFrame(
            np.array(table) + 2 * np.log(self._size[side]), pd.Index(ps, name="p"), pd.Index(values, name=name)
        )

    def _side(self, side: int) -> int:
        if checks.count("side", side) >= len(self._size):
            raise ValueError(f"side={side}, but b has only {len(self._size)} right-hand side(s)")
        return side


def package(model: Model, data: Data, estimate: Estimate, residual: Array | None) -> Solution:
    """The estimate in the caller's units, shapes and labels."""
    layout, form, choice = data.layout, estimate.form, estimate.choice
    if model.noise.given:
        unknowable = form.rows + form.free - estimate.dof < _LEAST_FREEDOM
        estimate = replace(estimate, noise2=np.where(unknowable, stated_noise2(data.size), estimate.noise2))
    given = estimate.method.lam
    lam = choice.lam * form.unit if given is None else np.full_like(choice.lam, given)
    with np.errstate(over="ignore"):
        delta = lam ** (choice.p + 1)
    scalars = {
        "lam": lam,
        "delta": delta,
        "p": choice.p,
        "noise_std": np.sqrt(estimate.noise2) * data.size,
        "residual_norm": np.sqrt(estimate.residual2) * data.size,
        "dof": estimate.dof,
    }
    doubts = [_concerning(doubt, sides, layout) for doubt, sides in choice.doubts.items() if sides.any()]
    return Solution(
        x=layout.like_x(estimate.x(model, data)),
        **{name: layout.per_side(values, name) for name, values in scalars.items()},
        filter_factors=estimate.factors[0] if layout.single else estimate.factors.T,
        singular_values=form.s.copy(),
        rule=estimate.rule,
        route=form.route,
        smoothing=form.smoothing,
        warnings=(*form.doubts, *doubts),
        _estimate=estimate,
        _layout=layout,
        _size=data.size,
        _b=None if residual is None else data.raw,
        _residual=residual,
    )


def _concerning(doubt: str, sides: Array, layout: Layout) -> str:
    if len(sides) == 1:
        return doubt
    names = np.flatnonzero(sides) if layout.sides is None else layout.sides[sides]
    listed = ", ".join(map(str, names[:5])) + ", ..." * (len(names) > 5)
    return f"in {len(names)} of {len(sides)} columns of b ({listed}), {doubt}"


def _brief(values: Any) -> str:
    low, high = np.min(values), np.max(values)
    return f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"
