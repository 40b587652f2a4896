"""The paper's estimator: the analytic centre of the covariances that fit the reports."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ccm_torch.core.status import Status
from ccm_torch.methods.cutting_plane.trace_bound import historical_precision, trace_bound
from ccm_torch.methods.noise import warranted_give
from ccm_torch.methods.protocols import Context, Estimate, Report
from ccm_torch.nr.atoms import GainMap
from ccm_torch.solver.centre import has_room, solve_centre
from ccm_torch.solver.point import Point
from ccm_torch.solver.problem import Problem
from ccm_torch.solver.whole_log import solve_log

MOST_FAILURES = 3  # in a row; then a trial is given up, as each costs every safeguard


class AnalyticCentre:
    """Solves the centre problem each round, starting from the last round's solution."""

    STATE = ("problem", "point", "collapsed", "doubted", "failures", "residual", "bound")
    SETTINGS = ("trace_bound", "known_trace", "regularisation", "normalisation")
    use_pmi, history_use = True, "trace_bound"
    takes_top_index = False  # it gives no equality

    def __init__(self, context: Context) -> None:
        trials, antennas, _ = context.first_pilot.shape
        settings = context.settings
        self.context = context
        self.problem = Problem.empty(
            trials,
            antennas,
            GainMap.of(context.ports, context.first_pilot.device),
            settings.regularisation,
            use_pmi=self.use_pmi,
            known_trace=settings.known_trace,
        )
        self.point = Point.cold(self.problem)
        self.collapsed = torch.zeros_like(self.problem.relaxed)
        self.doubted = False  # `collapsed` is from a release that said so of wide sets too
        self.failures = torch.zeros_like(self.collapsed, dtype=torch.int64)
        self.residual = self.point.diagonal.new_full((trials,), torch.inf)
        self.bound = self.point.diagonal.new_full((trials,), settings.trace_bound or 1.0)
        self.typical_precision = historical_precision(context)

    def update(self, report: Report) -> Estimate:
        if self.doubted:
            self.collapsed = self.collapsed & ~has_room(self.problem, self.collapsed)
            self.doubted = False
        wanted = report.received & ~self.collapsed & (self.failures < MOST_FAILURES)
        first = report.received & ~self.problem.reported.any(1)
        self.bound = trace_bound(self.context, [report], self.typical_precision).where(
            first, self.bound
        )
        self._record(report, wanted)
        solution = solve_centre(self.problem, self.point, wanted)
        self.point = solution.point
        self.residual = torch.where(wanted, solution.residual, self.residual)
        self.failures = (self.failures + wanted) * (~wanted | (solution.status == Status.FAILED))
        self.collapsed = self.collapsed | (solution.status == Status.COLLAPSED)
        # Reports only accumulate, so a contradiction among them is there to stay.
        self.problem = self.problem.relaxing(solution.status == Status.RELAXED)
        return self._estimate(solution.status.masked_fill(self.collapsed, Status.COLLAPSED.value))

    @classmethod
    def estimate_log(
        cls, context: Context, reports: Sequence[Report]
    ) -> tuple[Estimate, Tensor] | None:
        """One solve at the end. After a failure, only the rounds tell the last good estimate."""
        own = cls(context)
        own.bound = trace_bound(context, reports, own.typical_precision)
        for report in reports:
            own._record(report, report.received)
        solution, statuses = solve_log(own.problem)
        own.point, own.residual = solution.point, solution.residual
        return None if solution.failed.any() else (own._estimate(solution.status), statuses)

    def _record(self, report: Report, wanted: Tensor) -> None:
        cqi = report.cqi / self.bound
        give = warranted_give(self.context, report, self.bound)
        self.problem = self.problem.with_report(report.pilot, report.pmi, cqi, wanted, give)

    def _estimate(self, status: Tensor) -> Estimate:
        covariance = self.point.covariance * self.bound[:, None, None]
        return Estimate(covariance, status, kkt_residual=self.residual, trace_bound=self.bound)


class CqiOnlyCentre(AnalyticCentre):
    """The centre without the PMI inequalities."""

    STATE, SETTINGS = AnalyticCentre.STATE, AnalyticCentre.SETTINGS
    use_pmi = False
