"""The shapes on which a peer comes closest, each at a size and at ten times as many entries or right-hand sides."""

import numpy as np
from common import header, main, noisy, peak_bytes, race, ratio, row, seconds
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator, lsqr
from skimage import data, transform
from sklearn.linear_model import RidgeCV

import regsolve as rs

COLUMNS = "Work", "Time", "Peak memory", "Peer", "Its time"


def compare(name, ours, peer, theirs, rounds=2):
    (our_time, their_time), _ = race(ours, theirs, rounds=rounds)
    row(name, seconds(our_time), f"{peak_bytes(ours) / 1e6:.3g} MB", peer, ratio(their_time / our_time))


def slowly_decaying(n):
    """Return a fractional integral, whose singular values fall like 1/√j, and its data for a smooth x."""
    t = (np.arange(n) + 0.5) / n
    A = np.diff(-2 * np.sqrt(np.maximum(t[:, None] - np.arange(n + 1) / n, 0)), axis=1)
    return A, noisy(A @ np.exp(-(((t - 0.5) / 0.12) ** 2)), 1e-3)


def whole_spectrum_rows(n):
    A, b = slowly_decaying(n)
    ridge = RidgeCV(alphas=np.logspace(-14, 1, 50), fit_intercept=False)
    compare(f"n = {n}, the whole spectrum", lambda: rs.solve(A, b), "`RidgeCV`", lambda: ridge.fit(A, b))
    compare(
        'The same with `smoothing="auto"`',
        lambda: rs.solve(A, b, smoothing="auto"),
        "`RidgeCV`",
        lambda: ridge.fit(A, b),
        rounds=1,
    )


def whole_spectrum():
    header(*COLUMNS)
    for n in (632, 2000):
        whole_spectrum_rows(n)


def tall_row(m):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((m, 200)) * np.logspace(0, -9, 200) @ np.linalg.qr(rng.standard_normal((200, 200)))[0]
    b = noisy(A.sum(axis=1), 1e-3)
    compare(f"`solve`, {m:,} × 200", lambda: rs.solve(A, b), "numpy `lstsq`", lambda: np.linalg.lstsq(A, b))


def tall():
    header(*COLUMNS)
    for m in (20_000, 200_000):
        tall_row(m)


def least_squares_row(m, n):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((m, n)), rng.standard_normal(m)
    calls = 200 if m < 1000 else 1

    def repeated(solver):
        for _ in range(calls):
            solver(A, b)

    name = f"`lstsq`, {m:,} × {n}" + (f", {calls} calls" if calls > 1 else "")
    compare(name, lambda: repeated(rs.lstsq), "numpy `lstsq`", lambda: repeated(np.linalg.lstsq))


def least_squares():
    header(*COLUMNS)
    for shape in ((1500, 1000), (4740, 3160), (100_000, 50), (1_000_000, 50), (30, 5), (300, 5)):
        least_squares_row(*shape)


def error_bars_row(sides):
    A, b = slowly_decaying(512)
    B = noisy(np.tile(b[:, None], sides), 1e-2)
    compare(f"`solve` and `std`, {sides:,} sides", lambda: rs.solve(A, B).std, "`solve` alone", lambda: rs.solve(A, B))


def error_bars():
    header(*COLUMNS)
    for sides in (1000, 10_000):
        error_bars_row(sides)


def matrix_free_rows(side):
    def blur(x):
        return ndimage.gaussian_filter(x.reshape(side, side), 2, mode="constant").ravel()

    A = LinearOperator((side**2, side**2), blur, blur, dtype=float)
    clean = blur(transform.resize(data.camera(), (side, side)))
    b = noisy(clean, 1e-2)
    sigma = np.std(b - clean)

    def peer():
        return lsqr(A, b, atol=0, btol=sigma * side / np.linalg.norm(b))

    compare(f"Matrix-free, {side**2:,} unknowns", lambda: rs.solve(A, b), "LSQR told the noise", peer)
    compare(
        'The same with `rule="discrepancy"`',
        lambda: rs.solve(A, b, sigma=sigma, rule="discrepancy"),
        "LSQR told the noise",
        peer,
    )


def matrix_free():
    header(*COLUMNS)
    for side in (256, 810):
        matrix_free_rows(side)


if __name__ == "__main__":
    main(whole_spectrum, tall, least_squares, error_bars, matrix_free)
