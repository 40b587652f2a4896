"""The paper's estimator: the analytic centre of the covariances that fit the reports."""

from dataclasses import replace

import torch

from ccm_torch.core.batch import per_trial
from ccm_torch.core.status import Status
from ccm_torch.methods.protocols import Context, Estimate, Report
from ccm_torch.methods.trace_bound import historical_precision, historical_trace_bound
from ccm_torch.nr.atoms import GainMap
from ccm_torch.solver.centre import solve_centre
from ccm_torch.solver.point import Point
from ccm_torch.solver.problem import Problem

MOST_FAILURES = 3  # in a row; then a trial is given up, as each costs every safeguard


class AnalyticCentre:
    """Solves the centre problem each round, starting from the last round's solution."""

    use_pmi = True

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
        self.typical_precision = historical_precision(context)

    def update(self, report: Report) -> Estimate:
        if self.typical_precision is not None:
            first = report.received & ~self.problem.reported.any(1)
            bound = historical_trace_bound(self.context, report, self.typical_precision)
            self.bound = torch.where(first, bound, self.bound)
        wanted = report.received & ~self.collapsed & (self.failures < MOST_FAILURES)
        self.problem = self.problem.with_report(
            report.pilot, report.pmi, report.cqi / self.bound, wanted
        )
        solution = solve_centre(self.problem, self.point, wanted)
        self.point = solution.point
        self.residual = torch.where(wanted, solution.residual, self.residual)
        self.failures = (self.failures + wanted) * (~wanted | (solution.status == Status.FAILED))
        self.collapsed = self.collapsed | (solution.status == Status.COLLAPSED)
        # Reports only accumulate, so a contradiction among them is there to stay.
        relaxed = self.problem.relaxed | (solution.status == Status.RELAXED)
        self.problem = replace(self.problem, relaxed=relaxed)
        covariance = self.point.covariance
        return Estimate(
            covariance * per_trial(self.bound, covariance),
            status=solution.status.masked_fill(self.collapsed, Status.COLLAPSED.value),
            kkt_residual=self.residual,
            trace_bound=self.bound,
        )


class CqiOnlyCentre(AnalyticCentre):
    """The centre without the PMI inequalities."""

    use_pmi = False
