"""Proofs that a problem has no centre: its feasible set is empty, or a single point."""

import torch
from torch import Tensor

from ccm_torch.core.linalg import abs2, smallest_eigenvalue, squared_norm
from ccm_torch.solver.newton import Linearisation
from ccm_torch.solver.operators import RivalGains
from ccm_torch.solver.point import Point
from ccm_torch.solver.problem import Problem

POINT_WIDTH = 1e-5  # a set this narrow, relative to ‖C‖_F, is a point
POINT_INFEASIBILITY = 1e-6
# Under this a · N_A / b, the centre is b's leftover power and nothing else, and out of reach.
# Reports on a covariance of trace b give about 1 or more.
FAINTEST_REPORTS = 0.02


def trace_lower_bound(problem: Problem) -> Tensor:
    """Proposition 3: a = max_i η_i / ‖Q_i v_m₀‖², in units of b."""
    power = abs2(problem.reported_beams).sum(2)
    return torch.where(problem.reported, 1 / power, 0.0).amax(1)


def proves_empty(problem: Problem, point: Point) -> Tensor:
    """Farkas' lemma: whether the point's multipliers combine the reports into a contradiction.

    With S = Σ z a + Σ ν e, every feasible C has ⟨S, C⟩ ≤ Σ z + Σ ν. But ⟨S, C⟩ is at least
    λ_min(S) tr C, and tr C is at most 1.
    """
    beams = problem.reported_beams
    combined = RivalGains.of(problem.probes, problem.gain_map).adjoint(point.price)
    combined = combined + beams.mH @ (beams * point.cqi_price[..., None])
    least = smallest_eigenvalue(combined)
    least = least if problem.known_trace else least.clamp_max(0.0)
    rounding = 1e-12 * squared_norm(combined).sqrt()
    return least - rounding > point.price.sum((1, 2)) + point.cqi_price.sum(1)


def has_collapsed(point: Point, equations: Linearisation) -> Tensor:
    """Whether the point fits the reports and the barrier's ellipsoid around it has no width.

    The ellipsoid is measured along one fixed direction that shares no structure with the problem.
    """
    rows, basis = equations.rows, point.basis
    size = basis.shape[-1]
    phases = torch.arange(size**2, device=basis.device).double().square().view(size, size)
    probe = torch.polar(torch.ones_like(phases), phases)
    free = rows.pack((probe + probe.mH).expand_as(basis))
    free = rows.project(rows.project(free)[0])[0]
    width = squared_norm(basis @ rows.matrix(free) @ basis.mH) / squared_norm(point.covariance)
    return (width < POINT_WIDTH**2) & (infeasibility(equations) < POINT_INFEASIBILITY)


def infeasibility(equations: Linearisation) -> Tensor:
    """The largest share by which the point misses a constraint."""
    return torch.cat([equations.target.abs(), -equations.margin.flatten(1)], 1).amax(1)
