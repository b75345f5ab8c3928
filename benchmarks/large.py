"""The routes past the dense SVD, each at a size and at ten times that size."""

import resource

import dask.array as da
import numpy as np
import scipy.sparse as sp
from common import error, header, main, noisy, peak_bytes, race, ratio, row, seconds
from distributed import Client, LocalCluster
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator, lsqr
from skimage import data, restoration, transform

import regsolve as rs
from regsolve.operators import Convolution, Kronecker

BELL = np.exp(-0.5 * (np.arange(-8, 9) / 2) ** 2)
PSF = np.outer(BELL, BELL) / BELL.sum() ** 2
WORKER_MEMORY = 600e6


def photograph(side):
    return transform.resize(data.camera(), (side, side))


def report(A, x, peer, by_peer):
    b = noisy(np.reshape(A @ x.ravel(), x.shape if isinstance(A, Convolution | Kronecker) else -1), 1e-2)
    (ours, theirs), (found, other) = race(lambda: rs.solve(A, b), lambda: by_peer(b), rounds=2)
    memory = peak_bytes(lambda: rs.solve(A, b)) / 1e6
    row(
        found.route,
        f"{x.size:,}",
        seconds(ours),
        f"{memory:.0f} MB",
        peer,
        ratio(theirs / ours),
        f"{error(other, x) / error(found.x, x):.2f}",
    )


def told_the_noise(A):
    """LSQR, stopped by the discrepancy principle at the true noise level, which `solve` is not given."""
    return lambda b: lsqr(A, b.ravel(), atol=0, btol=1.005e-2, iter_lim=500)[0]


def routes():
    header("Route", "Unknowns", "Time", "Peak memory", "Peer", "Its time", "Its error over ours")
    for side in (512, 1620):
        x = photograph(side)
        report(
            Convolution(PSF, x.shape),
            x,
            "`unsupervised_wiener`",
            lambda b: restoration.unsupervised_wiener(b, PSF, rng=0)[0],
        )
        A = Convolution(PSF, x.shape, "reflect")
        report(A, x, "LSQR", told_the_noise(A))
        blur = ndimage.gaussian_filter1d(np.eye(side), 2, mode="constant")
        report(A := Kronecker(blur, blur), x, "LSQR", told_the_noise(A))
    for side in (256, 810):

        def smear(v, side=side):
            return ndimage.gaussian_filter(v.reshape(side, side), 2, mode="constant").ravel()

        A = LinearOperator((side**2, side**2), smear, smear, dtype=float)
        report(A, photograph(side), "LSQR", told_the_noise(A))


def tomography_row(side):
    """Rays cross the image in 20 directions, and each sums the pixels whose centres it passes."""
    i, j = np.indices((side, side)).reshape(2, -1) - side / 2
    angles = np.linspace(0, np.pi, 20, endpoint=False)[:, None]
    rays = (np.cos(angles) * i + np.sin(angles) * j + side).astype(int) + 2 * side * np.arange(20)[:, None]
    A = sp.csr_array(
        (np.ones(rays.size), (np.unique(rays, return_inverse=True)[1].ravel(), np.tile(range(side**2), 20)))
    )
    D, identity = sp.csr_array(np.diff(np.eye(side), axis=0)), sp.eye_array(side)
    L, x = sp.vstack([sp.kron(D, identity), sp.kron(identity, D)]), photograph(side)
    b = noisy(A @ x.ravel(), 1e-2)
    (ours, theirs), (found, other) = race(lambda: rs.solve(A, b, penalty=L), lambda: told_the_noise(A)(b), rounds=1)
    memory = peak_bytes(lambda: rs.solve(A, b, penalty=L)) / 1e6
    gain = error(other, x) / error(found.x, x)
    row(f"{x.size:,}", seconds(ours), f"{memory:.0f} MB", ratio(theirs / ours), f"{gain:.2f}")


def tomography():
    header("Unknowns", "Time with a sparse penalty", "Peak memory of numpy", "LSQR's time", "Its error over ours")
    for side in (64, 202):
        tomography_row(side)


def peak_of_workers(client):
    return max(client.run(lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss).values()) / 1e3


def cluster_rows(client, rows):
    rng = da.random.default_rng(0)
    A = rng.standard_normal((rows, 40), chunks=(50_000, 40)) * np.logspace(0, -6, 40)
    b = A.sum(axis=1) + 1e-3 * rng.standard_normal(rows, chunks=50_000)
    size = f"{A.nbytes / 1e6:.0f} MB"

    def report(name, ours, peer, theirs):
        (t,), _ = race(ours, rounds=1)
        peak = peak_of_workers(client)
        row(name, size, seconds(t), f"{peak:.0f} MB", peer, ratio(race(theirs, rounds=1)[0][0] / t))

    moments, prior = (A / np.logspace(0, -6, 40)).T, da.ones(rows, chunks=50_000)
    report(
        "`minimize_kl`",
        lambda: rs.minimize_kl(prior, moments, np.full(40, 0.05), divergence="entropy"),
        "one reading",
        lambda: moments.sum().compute(),
    )
    report("`solve`", lambda: rs.solve(A, b), "one reading", lambda: (b @ A).compute())


def cluster():
    header("Call", "Size of A", "Time", "Peak memory of a worker", "Peer", "Its time")
    for rows in (10**6, 10**7):
        options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
        with LocalCluster(**options, memory_limit=WORKER_MEMORY) as workers, Client(workers) as client:
            cluster_rows(client, rows)


if __name__ == "__main__":
    main(cluster, routes, tomography)
