"""One primal-dual Newton step towards C Z = I and s∘z = ω, in Nesterov–Todd coordinates."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ccm_torch.core.batch import Batch, choose
from ccm_torch.core.linalg import abs2, finite_or_identity, hermitian, smallest_eigenvalue
from ccm_torch.solver.gradients import Descent, System, start_descent
from ccm_torch.solver.operators import RivalGains, Rows, dot
from ccm_torch.solver.point import Point
from ccm_torch.solver.problem import Problem

TOLERANCE = 1e-4  # on the KKT residual
TO_BOUNDARY = 0.88
FORCING = 0.03  # the gradient iterations shrink their residual by this factor
STIFFENING = 0.05  # a soft report's δ shrinks by this factor after a long step


@dataclass(frozen=True)
class Effort:
    """How hard an attempt tries."""

    dtype: torch.dtype  # of the gradient iterations
    stiff_rows: int  # this many of the tightest PMI constraints are solved exactly
    steps: int
    iterations: int  # per step
    careful: bool  # one step length for all variables, and a check that a centre exists


@dataclass(frozen=True)
class Linearisation(Batch):
    """The Newton equations at a point. The new prices are z = offset + curvature∘A Δ."""

    system: System
    descent: Descent
    rows: Rows  # in double precision
    target: Tensor
    start: Tensor  # the shortest packed step that meets the rows
    multipliers: Tensor
    margin: Tensor  # 1 − g: what the slacks would be if the point were feasible
    offset: Tensor
    curvature: Tensor


def linearise(problem: Problem, point: Point, effort: Effort) -> Linearisation:
    probes = (problem.probes.flatten(1, 2) @ point.basis).view_as(problem.probes)
    gains = RivalGains.of(probes, problem.gain_map)
    trace_matrix = point.basis.mH @ point.basis
    beams = probes.sum(2) * probes.shape[2] ** -0.5

    margin = 1 - gains.apply_diagonal(point.diagonal)
    yielding = point.slack.addcmul(point.softness[..., None], point.price)
    curvature = point.price / yielding
    offset = problem.weights[..., None].addcmul(point.price, point.slack - margin).div_(yielding)

    real = effort.dtype.to_real()
    loose_curvature = curvature.to(real, copy=True)
    stiff = _tightest(loose_curvature, effort.stiff_rows)
    loose_curvature.flatten(1).scatter_(1, stiff, 0.0)
    stiff_compliance = 1 / curvature.flatten(1).gather(1, stiff)
    rows, target = _exact_rows(
        problem, point, beams, _rival_beams(gains, stiff), stiff_compliance, trace_matrix
    )
    system = System(gains.to(effort.dtype), loose_curvature, rows.to(effort.dtype))

    start = rows.adjoint(rows.solve_gram(target))
    start_gains = system.gains.apply(rows.matrix(start).to(effort.dtype))
    # The right side nearly cancels at the centre, so it and its projection stay in double.
    pull = gains.adjoint(offset + start_gains.mul_(loose_curvature))
    pull.baddbmm_(beams.mH, beams * point.cqi_price[..., None])
    pull.add_(trace_matrix, alpha=problem.regularisation)
    pull.diagonal(dim1=1, dim2=2).sub_(1 / point.diagonal)
    residual, multipliers = rows.project(rows.pack(pull).add_(start).neg_())

    # An error e in the step moves a slack by up to e / √(s z) of itself, so a relative test alone
    # stops too early when a barrier is light.
    safe_error = 0.5 * problem.weights.amin(1).clamp_max(1.0).sqrt()
    goal = (FORCING * residual.norm(dim=1)).minimum(safe_error).clamp_min(0.5 * TOLERANCE)
    descent = start_descent(residual.to(real), system.rows, goal)
    return Linearisation(
        system, descent, rows, target, start, multipliers, margin, offset, curvature
    )


def _tightest(curvature: Tensor, count: int) -> Tensor:
    """The constraints that would slow the gradient iterations most, on the flattened axes."""
    flat = curvature.flatten(1)
    return flat.topk(min(count, flat.shape[1]), sorted=False).indices


def _rival_beams(gains: RivalGains, flat_indices: Tensor) -> Tensor:
    """The rows v_mᴴ Q̃_iᴴ G of those constraints."""
    rivals = max(len(gains.gain_map.rivals), 1)
    trials = torch.arange(len(flat_indices), device=flat_indices.device)[:, None]
    codewords = gains.gain_map.codebook.mH[flat_indices % rivals + 1]
    return (codewords[:, :, None] @ gains.probes[trials, flat_indices // rivals])[:, :, 0]


def _exact_rows(
    problem: Problem,
    point: Point,
    beams: Tensor,
    stiff_beams: Tensor,
    stiff_compliance: Tensor,
    trace_matrix: Tensor,
) -> tuple[Rows, Tensor]:
    """The CQI rows, the stiff PMI rows and the trace row, with their right sides."""
    cqi_gap = problem.reported * (1 - dot(abs2(beams), point.diagonal[:, None]))
    trace_gap = 1 - dot(trace_matrix.diagonal(dim1=1, dim2=2).real, point.diagonal)
    binds = point.trace_binds[:, None]
    target = [
        cqi_gap.addcmul(point.softness, point.cqi_price),
        torch.zeros_like(stiff_compliance),
        binds * trace_gap[:, None],
    ]
    # A row that is switched off is zero; unit compliance keeps the system regular.
    compliance = torch.cat([point.softness + ~problem.reported, stiff_compliance, ~binds], 1)
    rows = Rows.of(torch.cat([beams, stiff_beams], 1), binds[..., None] * trace_matrix, compliance)
    return rows, torch.cat(target, 1)


def advance(
    problem: Problem, point: Point, equations: Linearisation, descent: Descent, effort: Effort
) -> tuple[Point, Tensor]:
    """Step along the solved direction. Returns the new point and its KKT residual."""
    rows = equations.rows
    packed = equations.start + descent.solution
    off_rows = equations.target - rows.apply(packed)
    if effort.careful:
        packed = packed + rows.adjoint(rows.solve_gram(off_rows))
        off_rows = equations.target - rows.apply(packed)
    multipliers = equations.multipliers + descent.multipliers
    primal = hermitian(rows.matrix(packed))
    dual = torch.diag_embed(1 / point.diagonal - point.diagonal) - primal
    gain_change = equations.system.gains.apply(primal.to(effort.dtype)).double()
    price = equations.offset.addcmul(equations.curvature, gain_change)
    slack = (equations.margin - gain_change).addcmul_(point.softness[..., None], price)

    primal_length = _step_length(primal, point.diagonal, slack / point.slack, effort)
    dual_length = _step_length(dual, point.diagonal, price / point.price, effort)
    length = primal_length.minimum(dual_length)
    if effort.careful:
        primal_length = dual_length = length
    primal_length, dual_length = primal_length[:, None, None], dual_length[:, None, None]

    here = torch.diag_embed(point.diagonal)
    transform, diagonal = _rescale(here + primal_length * primal, here + dual_length * dual)
    basis = point.basis @ transform
    overshoots = dot(abs2(basis).sum(1), diagonal) > 1
    binds = torch.where(point.trace_binds, multipliers[:, -1] >= 0, overshoots)
    stiffened = choose(length > 0.6, STIFFENING * point.softness, point.softness)
    moved = Point(
        basis=basis,
        diagonal=diagonal,
        slack=point.slack.lerp(slack, primal_length),
        price=point.price.lerp(price, dual_length),
        cqi_price=point.cqi_price.addcmul(multipliers[:, : price.shape[1]], dual_length[:, 0]),
        softness=stiffened.maximum(problem.softness),
        trace_binds=binds | problem.known_trace,
    )

    off_centre = (-problem.weights[..., None]).addcmul(moved.slack, moved.price).norm(dim=2)
    squared = (off_centre.square() / problem.weights).sum(1) + (diagonal.square() - 1).square().sum(
        1
    )
    # The linear equations hold only after a full step on the final problem.
    changed = (moved.trace_binds != point.trace_binds) | (moved.softness != point.softness).any(1)
    unfinished = (1 - length) + changed
    return moved, (squared + descent.error + dot(off_rows, off_rows)).sqrt() + unfinished


def _step_length(step: Tensor, diagonal: Tensor, ratios: Tensor, effort: Effort) -> Tensor:
    """Up to 1, short of where D + step or a slack (given as new over old) would reach zero."""
    root = diagonal.rsqrt()
    relative = step * (root[:, :, None] * root[:, None, :])
    fall = -smallest_eigenvalue(relative.to(effort.dtype)).double()
    if ratios.shape[2]:
        fall = fall.maximum(1 - ratios.amin((1, 2)))
    return (TO_BOUNDARY / fall.clamp_min(1e-30)).clamp_max(1.0)


def _rescale(primal: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
    """T and D with primal = T D Tᴴ and dual = T⁻ᴴ D T⁻¹; NaN where either is not definite."""
    factor, failure = torch.linalg.cholesky_ex(primal)
    squares, vectors = torch.linalg.eigh(finite_or_identity(factor.mH @ dual @ factor))
    diagonal = choose(failure == 0, squares.sqrt(), squares.new_full((), torch.nan))
    return factor @ vectors * diagonal.rsqrt()[:, None], diagonal
