"""Programs whose P is indefinite only because its entries were rounded, as a printed singular covariance is."""

from dataclasses import replace

from regsolve._errors import emit
from regsolve.optimize._monitor import Monitor
from regsolve.optimize._quadratic_form import made_convex
from regsolve.optimize._result import Result, Status
from regsolve.optimize.qp._driver import Search
from regsolve.optimize.qp._problem import QP
from regsolve.optimize.qp._workspace import Workspace


def solve_rounded(qp: QP, monitor: Monitor, workspace: Workspace, condition: bool, doubts: tuple[str, ...]) -> Result:
    """Solve the program as it stands if that gives a plausible minimum, and otherwise with P made convex.

    The constraints usually block the directions of negative curvature. Where they do not, rounding has left no minimum
    to find, or one with x'Px < 0, which the matrix before rounding rules out.
    """
    result = Search(qp, monitor, condition=condition).solve(workspace)
    plausible = result.success and result.x @ (qp.P @ result.x) >= 0
    if plausible or result.certificate is not None or result.status is Status.time_limit or monitor.stopped:
        return replace(result, warnings=doubts)
    P, share = made_convex(qp.P)
    again = Search(replace(qp, P=P), replace(monitor, log=[], nit=0), condition=condition)
    change = f"the result is that for P with its diagonal raised by up to {share:.1g} of its largest entry"
    emit([change])
    return replace(again.solve(Workspace(kkt=workspace.kkt)), warnings=(*doubts, change))
