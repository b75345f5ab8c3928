"""Accuracy and speed of `solve` and `lstsq`, beside scikit-learn, PyTikhonov and numpy."""

import re

import numpy as np
import pytikhonov
from common import DATA, error, geometric_mean, header, main, noisy, peak_bytes, race, ratio, row, seconds
from sklearn.datasets import load_diabetes
from sklearn.linear_model import BayesianRidge, RidgeCV
from sklearn.model_selection import RepeatedKFold, cross_val_score

import regsolve as rs
from regsolve.estimators import RegularizedRegressor

ALPHAS = np.logspace(-14, 1, 50)
#: The gallery by the kind of its solutions.
KINDS = {
    "very smooth": ("differentiation", "deriv2", "gravity", "baart", "foxgood"),
    "smooth peaks": ("abel", "phillips", "heat", "shaw", "laplace"),
    "mixed or barely resolved": ("blur", "wing"),
    "spikes, steps and ramps": ("spikes", "steps", "ramps"),
}


def ridge_cv(A, b, **options):
    return RidgeCV(ALPHAS, fit_intercept=False, **options).fit(A, b).coef_


def tikhonov_gcv(A, b):
    return pytikhonov.gcvmin(pytikhonov.TikhonovFamily(A, np.eye(A.shape[1]), b))["x_lambdah"]


def cases(make):
    """10 problems of one kind, each with the error of the best Tikhonov solution, picked knowing the truth."""
    for n in (64, 200):
        U, s, Vh = np.linalg.svd(make(n).A)
        gains = s / (s**2 + (s[0] * np.logspace(-15, 1, 400)[:, None]) ** 2)
        for noise in (1e-1, 1e-2, 1e-3, 1e-4, 1e-6):
            problem = make(n, noise=noise)
            yield problem, min(error(x, problem.x) for x in gains * (problem.b @ U) @ Vh)


def accuracy():
    methods = {
        "`solve`": lambda A, b: rs.solve(A, b).x,
        '`smoothing="auto"`': lambda A, b: rs.solve(A, b, smoothing="auto").x,
        "RidgeCV": ridge_cv,
        "PyTikhonov, GCV": tikhonov_gcv,
    }
    header("Problem: geometric mean (median)", *methods)
    makers = rs.gallery.PROBLEMS | {make.__name__: make for make in rs.gallery.SPARSE_PROBLEMS.values()}
    tables = {}
    for name, make in makers.items():
        tables[name] = [[error(solve(p.A, p.b), p.x) / best for solve in methods.values()] for p, best in cases(make)]
        row(name, *map(mean_and_median, np.transpose(tables[name])))
    for kind, names in (KINDS | {"all": makers}).items():
        row(f"**{kind}**", *map(mean_and_median, np.vstack([tables[name] for name in names]).T))
    every = np.vstack(list(tables.values())).T
    row("**90th percentile**", *(f"{np.quantile(column, 0.9):.2f}" for column in every))
    row("**over 10**", *(f"{np.mean(column > 10):.1%}" for column in every))


def mean_and_median(ratios):
    return f"{geometric_mean(ratios):.2g} ({np.median(ratios):.2g})"


def coverage():
    header(
        "Problem", "x drawn from the model", "Own x", 'Own x, `smoothing="auto"`', "Error with x ≥ 0 over error without"
    )
    rng = np.random.default_rng(0)
    for name, make in rs.gallery.PROBLEMS.items():
        problems = [make(100, noise=noise, seed=seed) for noise in (1e-2, 1e-3) for seed in range(10)]
        A, x = problems[0].A, problems[0].x
        _, s, Vh = np.linalg.svd(A)

        def covered(b, truth, A=A, **options):
            low, high = rs.solve(A, b, **options).interval()
            return np.mean((low <= truth) & (truth <= high))

        drawn = [
            covered(noisy(A @ truth, 1e-2, k), truth)
            for k, truth in enumerate(s * rng.standard_normal((100, 100)) @ Vh)
        ]
        own = [np.mean([covered(p.b, x, smoothing=choice) for p in problems]) for choice in (None, "auto")]
        gains = [error(rs.solve(A, p.b, bounds=(0, None)).x, x) / error(rs.solve(A, p.b).x, x) for p in problems]
        row(
            name,
            *(f"{share:.0%}" for share in (np.mean(drawn), *own)),
            f"{geometric_mean(gains):.2f}" if x.min() >= 0 else "x is not ≥ 0",
        )


def speed():
    header("Problem", "Route", "`solve`", "RidgeCV", "PyTikhonov", '`smoothing="auto"`')
    for name, n in (("gravity", 100), ("shaw", 2000), ("blur", 2000), ("heat", 2000), ("deriv2", 2000), ("abel", 2000)):
        problem = rs.gallery.PROBLEMS[name](n)
        calls = (rs.solve, ridge_cv, tikhonov_gcv, lambda A, b: rs.solve(A, b, smoothing="auto"))
        (ours, *others), (found, *_) = race(
            *(lambda f=f, p=problem: f(p.A, p.b) for f in calls), rounds=2 if n > 500 else 10
        )
        row(f"{name}, n = {n}", found.route, seconds(ours), *(ratio(t / ours) for t in others))


def shapes():
    header("Problem", "regsolve", "Peer", "Its time", "regsolve's extra memory")
    rng = np.random.default_rng(0)
    tall = rng.standard_normal((200_000, 200)) * np.logspace(0, -6, 200)
    square, blur = rng.standard_normal((1500, 1000)), rs.gallery.blur(200)
    b, c = noisy(tall.sum(axis=1), 1e-3), noisy(square.sum(axis=1), 1e-3)
    B = (blur.A @ blur.x)[:, None] + 10 ** rng.uniform(-5, -2, 10_000) * rng.standard_normal((200, 10_000))
    for name, ours, peer, theirs, size in (
        (
            "`solve`, 200,000 × 200",
            lambda: rs.solve(tall, b),
            "numpy `lstsq`",
            lambda: np.linalg.lstsq(tall, b),
            tall.nbytes,
        ),
        (
            "`solve`, 10,000 right-hand sides",
            lambda: rs.solve(blur.A, B),
            "RidgeCV",
            lambda: ridge_cv(blur.A, B, alpha_per_target=True),
            B.nbytes,
        ),
        (
            "`lstsq`, 1500 × 1000",
            lambda: rs.lstsq(square, c),
            "numpy `lstsq`",
            lambda: np.linalg.lstsq(square, c),
            square.nbytes,
        ),
    ):
        (t, u), _ = race(ours, theirs)
        row(name, seconds(t), peer, ratio(u / t), f"{peak_bytes(ours) / size:.2g} of the input")


def nist():
    header("Data set", "`lstsq`", "numpy `lstsq`")
    for path in sorted((DATA / "nist_linear").glob("*.dat")):
        lines = path.read_text().splitlines()
        powers, certified = np.array(re.findall(r"^\s*B(\d+)\s+(\S+)", "\n".join(lines[:60]), re.MULTILINE), float).T
        table = np.loadtxt(lines[60:])
        A = table[:, 1:] ** powers if table.shape[1] == 2 else np.c_[np.ones(len(table)), table[:, 1:]]
        solutions = rs.lstsq(A, table[:, 0]).x, np.linalg.lstsq(A, table[:, 0])[0]
        row(path.stem, *(f"{max(0, -np.log10(max(abs(x / certified - 1).max(), 1e-15))):.1f}" for x in solutions))


def regression():
    header("Regressor", "R², all 442 rows", "R², 40 rows")
    X, y = load_diabetes(return_X_y=True)
    orders = [np.random.default_rng(seed).permutation(len(y)) for seed in range(100)]
    for model in (RegularizedRegressor(), RidgeCV(np.logspace(-6, 3, 50)), BayesianRidge()):
        whole = cross_val_score(model, X, y, cv=RepeatedKFold(n_splits=5, n_repeats=10, random_state=0))
        few = cross_val_score(model, X, y, cv=[(order[:40], order[40:]) for order in orders])
        row(type(model).__name__, f"{whole.mean():.3f}", f"{few.mean():.3f}")


if __name__ == "__main__":
    main(accuracy, coverage, speed, shapes, nist, regression)
