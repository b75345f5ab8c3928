"""Constraints on a distribution, stated as probabilities and expectations; and the closed form for disjoint events."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from regsolve import _checks as checks
from regsolve._labels import align, attach, labels_of
from regsolve._types import EPS, Array, Labelled


@dataclass(frozen=True, eq=False)
class View:
    """`quantity` compared with `target`: the `sense` is "==", "<=" or ">="."""

    quantity: "Expectation"
    sense: str
    target: float

    def __bool__(self) -> bool:
        raise TypeError("a constraint has no truth value; write low <= quantity <= high as two constraints")

    def row(self, name: str, n: int, labels: Any) -> tuple[Array, float, Array | None]:
        """Return a and b of a'x = b or a'x ≤ b, and the condition B.

        E[v | B] = t is linear in x when it is written as E[(v − t)·1_B] = 0.
        """
        values, given = (align(name, part, labels, "the prior") for part in (self.quantity.values, self.quantity.given))
        a, b = _indicator(name, values, n) if self.quantity.is_event else checks.vector(name, values, n), self.target
        if given is not None:
            if not (given := _indicator(f"the condition of {name}", given, n)).any():
                raise ValueError(f"the condition of {name} holds for no outcome")
            a, b = (a - b) * given, 0.0
        return (-a, -b, given) if self.sense == ">=" else (a, b, given)


@dataclass(frozen=True, eq=False, repr=False)
class Expectation:
    """A quantity that becomes a constraint when it is compared with a number."""

    values: Any
    given: Any
    name: str | None
    is_event: bool

    def _view(self, sense: str, target: Any) -> View:
        return View(quantity=self, sense=sense, target=float(checks.vector("the target", target, 1)[0]))

    def __eq__(self, target: object) -> View:  # type: ignore[override]
        return self._view("==", target)

    def __le__(self, target: float) -> View:
        return self._view("<=", target)

    def __ge__(self, target: float) -> View:
        return self._view(">=", target)

    def __repr__(self) -> str:
        return f"{'probability' if self.is_event else 'expectation'}({self.name or '...'})"


def probability(event: Any, *, given: Any = None, name: str | None = None) -> Expectation:
    """Return the probability of an event, to compare with a target in the `constraints` of `minimize_kl`.

    `event` and the condition `given` are boolean masks over the outcomes. `name` is used in messages.
    """
    return Expectation(values=event, given=given, name=name, is_event=True)


def expectation(values: Any, *, given: Any = None, name: str | None = None) -> Expectation:
    """Return the mean of `values`, one for each outcome, to compare with a target as `probability` is."""
    return Expectation(values=values, given=given, name=name, is_event=False)


def _indicator(name: str, event: Any, n: int) -> Array:
    mask = checks.vector(name, event, n)
    if np.any(wrong := (mask != 0) & (mask != 1)):
        raise ValueError(
            f"{name} must be a mask of True and False, but its entry {wrong.argmax()} is {mask[wrong][0]:g}"
        )
    return mask


def kl_closed_form(prior: Any, events: Any, targets: Any) -> Labelled:
    """The distribution closest to `prior` that gives disjoint events the probabilities `targets`.

    In both directions of the distance it rescales the prior within each event, xⱼ = pⱼ·rₖ/P(Aₖ), and likewise in the
    rest of the outcomes.

    Parameters
    ----------
    prior : (n,) array_like
    events : (k, n) array_like of bool
    targets : (k,) array_like

    Examples
    --------
    >>> kl_closed_form([1, 1, 1, 1], [[True, False, False, False]], [0.4]).round(12)
    array([0.4, 0.2, 0.2, 0.2])
    """
    p, labels = checks.probabilities("prior", prior), labels_of(prior, 0)
    masks = checks.densify(
        "events", checks.real_matrix("events", align("events", events, labels, "the prior", 1), len(p))
    )
    rows = labels_of(events, 0) if np.ndim(events) == 2 else None
    r = checks.vector("targets", align("targets", targets, rows, "the rows of events"), len(masks))
    for k, mask in enumerate(masks):
        _indicator(f"events[{k}]", mask, len(p))
    if (cover := masks.sum(axis=0)).max() > 1:
        raise ValueError(f"the events overlap in outcome {cover.argmax()}; use minimize_kl, which allows that")
    left = 1 - r.sum()
    if r.min(initial=0) < 0 or left < -len(r) * EPS:
        raise ValueError(f"the targets must be non-negative and sum to at most 1, but they sum to {r.sum():g}")
    masks, r = np.vstack([masks, 1 - cover]), np.r_[r, left if left > len(r) * EPS else 0]
    mass = masks @ p
    if np.any(empty := (mass == 0) & (r > 0)):
        k = empty.argmax()
        which = f"events[{k}]" if k < len(r) - 1 else "the rest of the outcomes, outside all events,"
        raise ValueError(f"{which} must get the probability {r[k]:g}, but has none under the prior")
    return attach(p * (r / np.where(mass, mass, 1) @ masks), labels, name="x")
