"""Proofs that a problem has no centre: its feasible set is empty, or a single point."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ccm_torch.core.linalg import abs2, from_coordinates, squared_norm, to_coordinates
from ccm_torch.solver.multipliers import combined_constraints
from ccm_torch.solver.newton import Linearisation
from ccm_torch.solver.operators import Rows
from ccm_torch.solver.point import Point
from ccm_torch.solver.problem import Problem

POINT_WIDTH = 1e-5  # a set this narrow, relative to ‖C‖_F, is a point
# Where the reports leave a single point, the centre misses them by up to this much.
POINT_INFEASIBILITY = 3e-6
LARGEST_STRAIN = 1.5  # a report's multiplier times the δ that its noise warrants
ROUNDING = 1e-9  # reports that can be met to this share do not contradict each other
# Under this a · N_A / b, the centre is b's leftover power and nothing else, and out of reach.
# Reports on a covariance of trace b give about 1 or more.
FAINTEST_REPORTS = 0.02


def trace_lower_bound(problem: Problem) -> Tensor:
    """Proposition 3: a = max_i η_i / ‖Q_i v_m₀‖², in units of b."""
    power = abs2(problem.reported_beams).sum(2)
    return torch.where(problem.reported, 1 / power, 0.0).amax(1)


def proves_empty(problem: Problem, point: Point) -> Tensor:
    """Farkas' lemma: whether the point's multipliers combine the reports into a contradiction.

    With S = Σ z a + Σ ν e, every feasible C has ⟨S, C⟩ ≤ σ = Σ z + Σ ν. But if S − σ I is
    positive definite, ⟨S, C⟩ is over σ tr C, which is at least σ when σ ≤ 0 or tr C = 1.
    """
    prices = torch.cat([point.price, point.cqi_price], 2) * problem.reported[..., None]
    total = prices.sum((1, 2)) + ROUNDING * prices.abs().sum((1, 2))
    combined = combined_constraints(problem, point, -total)
    definite: Tensor = torch.linalg.cholesky_ex(combined).info == 0
    return definite & total.isfinite() & ((total < 0) | problem.known_trace)


def is_cramped(problem: Problem, point: Point) -> Tensor:
    """Whether a noisy report is held by far more force than its noise warrants.

    The multipliers grow without bound as the set shrinks to nothing.
    """
    strain = point.cqi_price[..., 0].abs() / problem.push * problem.noise_give
    return (strain > LARGEST_STRAIN).any(1) & ~problem.relaxed


def has_no_width(problem: Problem, point: Point, equations: Linearisation) -> Tensor:
    """Whether the equalities and C ⪰ 0 leave nothing but this point.

    The ellipsoid of log det C is measured along fixed directions that share no structure with the
    problem. The PMIs and the bound b do not count: they may hold the centre, yet leave room.
    """
    (rows, gaps), basis = _equalities(problem, equations), point.basis
    *widths, distance = (
        squared_norm(basis @ from_coordinates(step) @ basis.mH)
        for step in (*_free_directions(rows, basis), rows.adjoint(rows.solve(gaps)))
    )
    width = torch.stack(widths).mean(0)
    if len(problem.gain_map.rivals):  # heavy PMIs press C to the edge of the cone, which narrows it
        width = width * problem.heaviest.clamp_min(1)
    return width + distance < POINT_WIDTH**2 * squared_norm(point.covariance)


def _free_directions(rows: Rows, basis: Tensor) -> Iterator[Tensor]:
    """What the rows leave of two probes. One alone now and then misses the last free direction."""
    size = basis.shape[-1]
    phases = torch.arange(2 * size**2, device=basis.device).double().square().view(2, size, size)
    probes = torch.polar(torch.ones_like(phases), phases)
    for probe in to_coordinates(probes + probes.mH):
        free = probe.expand_as(basis).contiguous()
        for _ in range(2):
            free = free - rows.adjoint(rows.solve(rows.apply(free)))
        yield free


def _equalities(problem: Problem, equations: Linearisation) -> tuple[Rows, Tensor]:
    """The rows of the CQIs and of a known trace, and the gaps by which the point misses them."""
    rows, target = equations.system.rows, equations.system.target
    rounds, known = problem.reported.shape[1], problem.known_trace
    compliance = torch.cat([rows.compliance[:, :rounds], rows.compliance[:, -1:] + (not known)], 1)
    gaps = torch.cat([target[:, :rounds], known * target[:, -1:]], 1)
    return Rows(rows.beams[:, :rounds], known * rows.trace_matrix, compliance), gaps


def infeasibility(point: Point, equations: Linearisation) -> Tensor:
    """The largest share by which the point misses a constraint."""
    target, rounds = equations.system.target, point.softness.shape[1]
    gaps = [target[:, :rounds] - point.softness * point.cqi_price, target[:, rounds:]]
    excess = equations.system.gains.apply(equations.system.origin) - 1
    return torch.cat([torch.cat(gaps, 1).abs().flatten(1), excess.flatten(1)], 1).amax(1)
