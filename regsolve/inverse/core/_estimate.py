"""What the inner solve returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from regsolve._types import Array
from regsolve.inverse.noise._whitening import Whitening
from regsolve.inverse.posterior._joined import JoinedPosterior, join_columns
from regsolve.inverse.posterior._protocol import Posterior
from regsolve.inverse.priors._kernels import Selection


class Columns(NamedTuple):
    """A warning about some columns of A. Their labels replace ``{columns}`` in the text on the way out."""

    text: str
    indices: tuple[int, ...]


Doubt = str | Columns


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """The solution for each of k right-hand sides, in the caller's units but without labels.

    Attributes
    ----------
    X : (n, k), the centre included.
    lam, p, residual_norm, noise_std, dof : (k,) each, as `Solution` describes them.
    rule, route : what chose lam, and how the problem was factored.
    doubts : maps each warning to a mask of the right-hand sides that it concerns.
    notes : further lines for the summary, by their headings.
    selection : the prior that was chosen from the data, if one was.
    inclusion : (n, k) under a sparse prior, the probability of a spike, a jump or a corner at each unknown.
    whitenings : the whitening under which each right-hand side was fitted, once `solve_with_noise` has settled it.
    robust_weights : (m, k) under robust noise, the share of its weight that each row kept.
    ar_coefficients : under correlated noise, those of each right-hand side.
    """

    X: Array
    lam: Array
    p: Array
    residual_norm: Array
    noise_std: Array
    dof: Array
    rule: str
    route: str
    posterior: Posterior
    doubts: dict[Doubt, Array] = field(default_factory=dict)
    notes: dict[str, str] = field(default_factory=dict)
    selection: Selection | None = None
    inclusion: Array | None = None
    whitenings: tuple[Whitening, ...] = ()
    robust_weights: Array | None = None
    ar_coefficients: tuple[Array, ...] = ()

    def doubting(self, doubt: Doubt, sides: Array | np.bool_ | bool = True) -> "Estimate":
        """Return the estimate with one more warning, for all right-hand sides or for a mask of them."""
        concerned = self.doubts.get(doubt, np.zeros(len(self.lam), bool)) | sides
        return replace(self, doubts=self.doubts | {doubt: concerned})

    def noting(self, heading: str, text: str) -> "Estimate":
        """Return the estimate with one more line for the summary."""
        return replace(self, notes=self.notes | {heading: text})


def join(parts: Sequence[Estimate], groups: Sequence[Array] | None = None) -> Estimate:
    """Join the estimates of separate groups of right-hand sides. By default each part holds the next one."""
    if len(parts) == 1:
        return parts[0]
    groups = groups or [np.array([side]) for side in range(len(parts))]

    def numbers(name: str) -> Array:
        return join_columns([getattr(part, name) for part in parts], groups)

    def records(name: str) -> tuple[Any, ...]:
        found = [record for part in parts for record in getattr(part, name)]
        return tuple(found[k] for k in np.argsort(np.concatenate(groups))) if found else ()

    def words(texts: list[str]) -> str:
        distinct = list(dict.fromkeys(texts))
        return "; ".join(distinct[:3]) + "; ..." * (len(distinct) > 3)

    doubts = {
        doubt: join_columns([part.doubts.get(doubt, np.zeros(len(part.lam), bool)) for part in parts], groups)
        for doubt in dict.fromkeys(doubt for part in parts for doubt in part.doubts)
    }
    headings = dict.fromkeys(heading for part in parts for heading in part.notes)
    inclusions = [np.zeros(part.X.shape) if part.inclusion is None else part.inclusion for part in parts]
    selection = parts[0].selection
    if selection is not None:
        selection = replace(selection, winner=words([part.selection.winner for part in parts if part.selection]))
    X = numbers("X")
    return Estimate(
        X=X,
        lam=numbers("lam"),
        p=numbers("p"),
        residual_norm=numbers("residual_norm"),
        noise_std=numbers("noise_std"),
        dof=numbers("dof"),
        rule=words([part.rule for part in parts]),
        route=words([part.route for part in parts]),
        posterior=JoinedPosterior(X=X, parts=tuple(part.posterior for part in parts), groups=tuple(groups)),
        doubts=doubts,
        notes={name: words([part.notes[name] for part in parts if name in part.notes]) for name in headings},
        selection=selection,
        inclusion=join_columns(inclusions, groups) if any(part.inclusion is not None for part in parts) else None,
        whitenings=records("whitenings"),
        robust_weights=None if parts[0].robust_weights is None else numbers("robust_weights"),
        ar_coefficients=records("ar_coefficients"),
    )
