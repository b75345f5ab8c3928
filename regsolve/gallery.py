"""Classic test problems: first-kind integral equations on n points, by the midpoint rule.

Each is called as ``problem(n=100, *, noise=1e-3, seed=0)`` and returns a `Problem`. `PROBLEMS` holds them by name.

Examples
--------
>>> problem = shaw(64, noise=1e-2)
>>> problem.A.shape, problem.b.shape
((64, 64), (64,))
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from regsolve import _checks as checks
from regsolve._types import Array

__all__ = [
    "PROBLEMS",
    "Problem",
    "abel",
    "baart",
    "blur",
    "deriv2",
    "differentiation",
    "foxgood",
    "gravity",
    "heat",
    "laplace",
    "phillips",
    "shaw",
    "wing",
]


@dataclass(frozen=True, repr=False, eq=False)
class Problem:
    """``b = A @ x`` plus white noise of standard deviation `noise_std`; `x` is the true solution at the points `t`."""

    name: str
    A: Array
    b: Array
    x: Array
    t: Array
    noise_std: float

    def __repr__(self) -> str:
        return f"Problem({self.name!r}, n={len(self.x)}, noise_std={self.noise_std:.3g})"


class _Maker(Protocol):
    def __call__(self, n: int = 100, *, noise: float = 1e-3, seed: int = 0) -> Problem: ...


PROBLEMS: dict[str, _Maker] = {}
_Equation = Callable[[Array, Array, float], tuple[Array, Array]]


def _on(start: float, end: float) -> Callable[[_Equation], _Maker]:
    """Make a problem of a function from the points (as a column s and a row t) and their spacing to A and x."""

    def register(equation: _Equation) -> _Maker:
        def make(n: int = 100, *, noise: float = 1e-3, seed: int = 0) -> Problem:
            h = (end - start) / checks.count("n", n, least=2)
            if n * n > checks.MAX_DENSE_ENTRIES:
                raise ValueError(
                    f"n={n} is too large for a dense test problem; the most is {int(checks.MAX_DENSE_ENTRIES**0.5)}"
                )
            t = start + h * np.arange(0.5, n)
            A, x = equation(t[:, None], t, h)
            clean = A @ x
            noise_std = checks.scalar("noise", noise) * float(np.sqrt(np.mean(clean**2)))
            b = clean + noise_std * np.random.default_rng(seed).standard_normal(n)
            return Problem(equation.__name__, A, b, x, t, noise_std)

        make.__name__ = make.__qualname__ = equation.__name__
        make.__doc__ = f"{equation.__doc__} `noise` is relative to the root mean square of the clean data."
        PROBLEMS[equation.__name__] = make
        return make

    return register


def _peak(t: Array, centre: float, width: float) -> Array:
    return np.exp(-0.5 * ((t - centre) / width) ** 2)


@_on(0, 1)
def differentiation(s: Array, t: Array, h: float) -> tuple[Array, Array]:
    """Numerical differentiation: b is the integral of x from 0. Mildly ill-posed."""
    return h * (t <= s), np.cos(7 * t) / (1 + t) + t


@_on(0, 1)
def deriv2(s: Array, t: Array, h: float) -> tuple[Array, Array]:
    """The second derivative, through Green's function of u'' with u(0) = u(1) = 0. Mildly ill-posed."""
    return h * np.minimum(s, t) * (np.maximum(s, t) - 1), t.copy()


@_on(0, 1)
def abel(s: Array, t: Array, h: float) -> tuple[Array, Array]:
    """Abel inversion: a radial profile from the chords through its rings. Very mildly ill-posed."""
    outer, inner = (np.sqrt(np.clip((t + side * h / 2) ** 2 - (s - h / 2) ** 2, 0, None)) for side in (1, -1))
    return 2 * (outer - inner), 0.6 * _peak(t, 0, 0.15) + _peak(t, 0.55, 0.09)


@_on(-6, 6)
def phillips(s: Array, t: Array, h: float) -> tuple[Array, Array]:
    """Phillips's convolution of a raised cosine with itself. Moderately ill-posed."""
    kernel, x = (1 + np.cos(np.pi * np.clip(u / 3, -1, 1)) for u in (s - t, t))
    return h * kernel, x


@_on(0, 1)
def heat(s: Array, t: Array, h: float) -> tuple[Array, Array]:
    """The sideways heat equation: a surface temperature from one measured at depth. Moderately ill-posed."""
    delay = np.maximum(s - t, 0) + h / 2
    return h * (t <= s) * np.exp(-0.25 / delay) / np.sqrt(4 * np.pi * delay**3), (t / 0.1) ** 4 * np.exp(4 - 40 * t)


@_on(0, 1)
def blur(s: Array, t: Array, h: float) -> tuple[Array, Array]:
    """A Gaussian blur of a box, a spike and a smooth hill. Severely ill-posed, with a rough solution."""
    width = 0.025
    x = 0.8 * (abs(t - 0.2) < 0.08) + 0.6 * _peak(t, 0.42, 0.012) + np.clip(1 - ((t - 0.73) / 0.17) ** 2, 0, 1) ** 2
    return h * _peak(s - t, 0, width) / (width * np.sqrt(2 * np.pi)), x


@_on(0, 1)
def gravity(s: Array, t: Array, h: float) -> tuple[Array, Array]:
    """Gravity surveying: the density of a layer at depth 0.25 from the vertical field above it. Severely ill-posed."""
    return h * 0.25 / np.hypot(0.25, s - t) ** 3, np.sin(np.pi * t) * (1 + np.cos(np.pi * t))


@_on(-np.pi / 2, np.pi / 2)
def shaw(s: Array, t: Array, h: float) -> tuple[Array, Array]:
    """Shaw's image restoration: two light sources seen through a slit. Severely ill-posed."""
    amplitude = (np.cos(s) + np.cos(t)) * np.sinc(np.sin(s) + np.sin(t))
    return h * amplitude**2, 2 * _peak(t, 0.8, 12**-0.5) + _peak(t, -0.5, 0.5)


@_on(-3, 1)
def laplace(s: Array, t: Array, h: float) -> tuple[Array, Array]:
    """Inverse Laplace transform: a distribution over log₁₀ of decay times from the decay. Severely ill-posed."""
    return h * np.exp(-(10 ** (1.25 * s + 0.25 - t))), 0.7 * _peak(t, -2, 0.3) + _peak(t, -0.5, 0.25)


@_on(0, np.pi)
def baart(s: Array, t: Array, h: float) -> tuple[Array, Array]:
    """Baart's equation, with the kernel exp(s cos t) for s up to π/2. Severely ill-posed."""
    return h * np.exp(0.5 * s * np.cos(t)), np.sin(t)


@_on(0, 1)
def foxgood(s: Array, t: Array, h: float) -> tuple[Array, Array]:
    """Fox and Goodwin's equation, with the kernel √(s² + t²). Severely ill-posed."""
    return h * np.sqrt(s**2 + t**2), t.copy()


@_on(0, 1)
def wing(s: Array, t: Array, h: float) -> tuple[Array, Array]:
    """Wing's equation, with the kernel t exp(−st²) and a discontinuous solution. Severely ill-posed."""
    return h * t * np.exp(-s * t**2), (abs(t - 0.5) < 1 / 6).astype(float)
