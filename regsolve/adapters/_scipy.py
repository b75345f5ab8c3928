"""`minimize` as a method of `scipy.optimize.minimize`."""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from regsolve.optimize._monitor import Iterate
from regsolve.optimize._result import Status
from regsolve.optimize.convex._functions import ConvexFunction
from regsolve.optimize.convex._minimize import minimize

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

#: The status codes of scipy's `linprog`, the one of its solvers that tells all these endings apart.
_CODES = {Status.optimal: 0, Status.iteration_limit: 1, Status.time_limit: 1, Status.infeasible: 2, Status.unbounded: 3}
_RENAMED = {"tol": "rtol", "maxiter": "max_iter", "disp": "progress"}


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> "OptimizeResult":
    """Pass this as ``scipy.optimize.minimize(..., method=scipy_method)``.

    `options` takes the keywords of `regsolve.minimize`, and scipy's `maxiter` and `disp`; `tol` is `rtol`. The status
    is 0 if optimal, 1 at a limit, 2 if infeasible, 3 if unbounded, and 4 if inaccurate. The field `result` holds
    regsolve's own `Result`.

    Examples
    --------
    >>> import scipy.optimize
    >>> found = scipy.optimize.minimize(
    ...     lambda x: np.exp(x).sum(), [1, 2], jac=np.exp, hess=lambda x: np.diag(np.exp(x)), bounds=[(0, 5), (-1, 5)],
    ...     method=scipy_method)
    >>> found.success, found.x.round(8)
    (True, array([ 0., -1.]))
    """
    from scipy.optimize import OptimizeResult

    calls = {"nfev": 0, "njev": 0, "nhev": 0}

    def counted(function: Any, counter: str) -> Any:
        def call(x: Any) -> Any:
            calls[counter] += 1
            return function(x, *args)

        return call if callable(function) and not isinstance(function, ConvexFunction) else function

    def from_products(x: Any, *args: Any) -> Any:
        return np.column_stack([hessp(x, direction, *args) for direction in np.eye(len(x))]) if hessp else None

    def report(iterate: Iterate) -> None:
        assert callback is not None
        if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
            callback(intermediate_result=OptimizeResult(x=iterate.x, fun=iterate.fun, nit=iterate.nit))
        else:
            callback(iterate.x)

    result = minimize(
        counted(fun, "nfev"),
        x0,
        jac=counted(jac, "njev"),
        hess=counted(from_products if hess is None and hessp is not None else hess, "nhev"),
        bounds=bounds,
        constraints=constraints,
        callback=None if callback is None else report,
        **{_RENAMED.get(name, name): value for name, value in options.items() if value is not None},
    )
    shared = {name: getattr(result, name) for name in ("x", "fun", "success", "message", "nit")}
    return OptimizeResult(
        **shared, **calls, status=_CODES.get(result.status, 4), maxcv=result.primal_residual, result=result
    )
