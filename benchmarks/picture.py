"""Draw the README's picture: one blurred, noisy signal as RidgeCV and as `solve` recover it."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from common import error
from sklearn.linear_model import RidgeCV

import regsolve as rs

problem = rs.gallery.steps(200, noise=1e-2)
ridge = RidgeCV(alphas=np.logspace(-14, 1, 50), fit_intercept=False).fit(problem.A, problem.b).coef_
solution = rs.solve(problem.A, problem.b, smoothing="auto")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.2), sharey=True, layout="constrained")
left.plot(problem.t, problem.b, ".", color="0.6", markersize=3, label="data")
left.plot(problem.t, ridge, color="C1", label="solution")
left.plot(problem.t, problem.x, "k--", linewidth=1, label="truth")
left.set(title=f"scikit-learn's RidgeCV: error {error(ridge, problem.x):.1%}", ylabel="x")
left.legend()
rs.plot.solution(solution, right, t=problem.t, truth=problem.x)
right.set(title=f'solve(A, b, smoothing="auto"): error {error(solution.x, problem.x):.1%}', ylabel="")
figure.savefig(Path(__file__).parents[1] / "docs" / "comparison.png", dpi=90)
