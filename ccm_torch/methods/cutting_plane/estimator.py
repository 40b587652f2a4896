"""The paper's estimator: the analytic centre of the covariances that fit the reports."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ccm_torch.core.status import Status
from ccm_torch.methods.cutting_plane.trace_bound import (
    bound_from_reports,
    historical_precision,
    historical_trace_bound,
)
from ccm_torch.methods.noise import warranted_give
from ccm_torch.methods.protocols import Context, Estimate, Report
from ccm_torch.nr.atoms import GainMap
from ccm_torch.solver.centre import solve_centre
from ccm_torch.solver.point import Point
from ccm_torch.solver.problem import Problem
from ccm_torch.solver.whole_log import solve_log

MOST_FAILURES = 3  # in a row; then a trial is given up, as each costs every safeguard


class AnalyticCentre:
    """Solves the centre problem each round, starting from the last round's solution."""

    STATE = ("problem", "point", "collapsed", "failures", "residual", "bound")
    use_pmi = True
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
        self.failures = torch.zeros_like(self.collapsed, dtype=torch.int64)
        self.residual = self.point.diagonal.new_full((trials,), torch.inf)
        self.bound = self.point.diagonal.new_full((trials,), settings.trace_bound or 1.0)
        self.bound_is_set = False
        self.typical_precision = historical_precision(context)

    def update(self, report: Report) -> Estimate:
        wanted = report.received & ~self.collapsed & (self.failures < MOST_FAILURES)
        self._record(report, wanted)
        solution = solve_centre(self.problem, self.point, wanted)
        self.point = solution.point
        self.residual = torch.where(wanted, solution.residual, self.residual)
        self.failures = (self.failures + wanted) * (~wanted | (solution.status == Status.FAILED))
        self.collapsed = self.collapsed | (solution.status == Status.COLLAPSED)
        # Reports only accumulate, so a contradiction among them is there to stay.
        self.problem = self.problem.relaxing(solution.status == Status.RELAXED)
        return self._estimate(solution.status.masked_fill(self.collapsed, Status.COLLAPSED.value))

    def conclude(self, reports: Sequence[Report]) -> tuple[Estimate, Tensor]:
        """For a whole log, in place of `update`: its last estimate, and each round's status."""
        if self.context.settings.cqi_table and not self.context.settings.trace_bound:
            self.bound, self.bound_is_set = bound_from_reports(self.context, reports), True
        for report in reports:
            self._record(report, report.received)
        solution, statuses = solve_log(self.problem)
        self.point, self.residual = solution.point, solution.residual
        return self._estimate(solution.status), statuses

    def _record(self, report: Report, wanted: Tensor) -> None:
        settings, first = self.context.settings, report.received & ~self.problem.reported.any(1)
        if self.typical_precision is not None:
            bound = historical_trace_bound(self.context, report, self.typical_precision)
            self.bound = torch.where(first, bound, self.bound)
        elif settings.cqi_table and not settings.trace_bound and not self.bound_is_set:
            self.bound = torch.where(first, bound_from_reports(self.context, [report]), self.bound)
        cqi = report.cqi / self.bound
        give = warranted_give(self.context, report, self.bound)
        self.problem = self.problem.with_report(report.pilot, report.pmi, cqi, wanted, give)

    def _estimate(self, status: Tensor) -> Estimate:
        covariance = self.point.covariance * self.bound[:, None, None]
        return Estimate(covariance, status, kkt_residual=self.residual, trace_bound=self.bound)


class CqiOnlyCentre(AnalyticCentre):
    """The centre without the PMI inequalities."""

    STATE = AnalyticCentre.STATE
    use_pmi = False
