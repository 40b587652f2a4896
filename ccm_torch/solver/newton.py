"""One primal-dual Newton step towards C Z = I and s∘z = ω, in Nesterov–Todd coordinates."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ccm_torch.core.batch import Batch, choose
from ccm_torch.core.linalg import (
    abs2,
    finite_or_identity,
    hermitian,
    smallest_eigenvalue,
)
from ccm_torch.solver.gradients import Descent, System, start_descent
from ccm_torch.solver.operators import RivalGains, Rows, dot
from ccm_torch.solver.problem import Problem

import os
TOLERANCE = 1e-4  # on the KKT residual
FIRST_SLACK = float(os.environ.get("FS",0.7))
TO_BOUNDARY = float(os.environ.get("TB",0.85))
FORCE=float(os.environ.get("FO",0.03))
CAP=float(os.environ.get("CAP",0.2))
CLIP=float(os.environ.get("CLIP",0))
SEP=float(os.environ.get("SEP",0))


@dataclass(frozen=True)
class Effort:
    """How hard a solve tries."""

    dtype: torch.dtype  # of the gradient iterations
    stiff_rows: int  # this many of the tightest PMI constraints are solved exactly
    steps: int
    iterations: int  # per step
    bold: bool  # whether single slacks and prices are held back rather than the whole step


@dataclass(frozen=True)
class Point(Batch):
    """C = G D Gᴴ and its dual Z = G⁻ᴴ D G⁻¹. The condition number of C never enters a step."""

    basis: Tensor  # G, (trials, antennas, antennas)
    diagonal: Tensor  # D, (trials, antennas); all ones at the centre
    slack: Tensor  # s, (trials, rounds, rivals)
    price: Tensor  # z, its multiplier
    cqi_price: Tensor  # ν, (trials, rounds)
    trace_binds: Tensor  # (trials,)

    @classmethod
    def cold(cls, problem: Problem) -> Self:
        """C = I / N_A."""
        trials, _, _, antennas = problem.probes.shape
        diagonal = problem.weights.new_ones(trials, antennas)
        basis = torch.diag_embed(diagonal * antennas**-0.5).to(problem.probes.dtype)
        none = diagonal.new_zeros(trials, 0, len(problem.gain_map.rivals))
        return cls(basis, diagonal, none, none, diagonal[:, :0], diagonal[:, 0] > 0).grown(problem)

    def grown(self, problem: Problem) -> Self:
        """With slacks for the rounds that `problem` has added. They need not be feasible."""
        weights = problem.weights[:, self.slack.shape[1] :]
        slack = weights.new_full((*weights.shape, self.slack.shape[2]), FIRST_SLACK)
        return replace(
            self,
            slack=torch.cat([self.slack, slack], 1),
            price=torch.cat([self.price, weights[..., None] / slack], 1),
            cqi_price=torch.cat([self.cqi_price, torch.zeros_like(weights)], 1),
        )

    @property
    def covariance(self) -> Tensor:
        return hermitian((self.basis * self.diagonal[:, None]) @ self.basis.mH)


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
    trace_matrix: Tensor  # GᴴG
    infeasibility: Tensor


def linearise(problem: Problem, point: Point, effort: Effort) -> Linearisation:
    probes = (problem.probes.flatten(1, 2) @ point.basis).view_as(problem.probes)
    gains = RivalGains.of(probes, problem.gain_map)
    trace_matrix = point.basis.mH @ point.basis
    softness = problem.softness

    margin = 1 - gains.apply_diagonal(point.diagonal)
    inverse = point.slack.addcmul(softness[..., None], point.price).reciprocal_()
    curvature = point.price * inverse
    offset = problem.weights[..., None].addcmul(point.price, point.slack - margin).mul_(inverse)

    beams = probes.sum(2) * probes.shape[2] ** -0.5
    cqi_gap = problem.reported * (1 - dot(abs2(beams), point.diagonal[:, None]))
    trace_gap = 1 - dot(trace_matrix.diagonal(dim1=1, dim2=2).real, point.diagonal)
    # A row that is switched off is zero; unit compliance keeps it from making the system singular.
    compliance, target = softness + ~problem.reported, cqi_gap
    soft_offset, soft_curvature = offset, curvature
    if count := min(effort.stiff_rows, curvature[0].numel()):
        stiff = (curvature * (1 - margin).square()).flatten(1).topk(count, sorted=False).indices
        stiff_compliance = 1 / curvature.flatten(1).gather(1, stiff)
        beams = torch.cat([beams, _rival_beams(gains, stiff)], 1)
        compliance = torch.cat([compliance, stiff_compliance], 1)
        target = torch.cat([target, -offset.flatten(1).gather(1, stiff) * stiff_compliance], 1)
        soft_offset = offset.flatten(1).scatter(1, stiff, 0.0).view_as(offset)
        soft_curvature = curvature.flatten(1).scatter(1, stiff, 0.0).view_as(offset)
    binds = point.trace_binds[:, None]
    target = torch.cat([target, binds * trace_gap[:, None]], 1)
    rows = Rows.of(beams, binds[..., None] * trace_matrix, torch.cat([compliance, ~binds], 1))

    real = effort.dtype.to_real()
    system = System(gains.to(effort.dtype), soft_curvature.to(real), rows.to(effort.dtype))
    start = rows.adjoint(rows.solve_gram(target))
    start_gains = system.gains.apply(rows.matrix(start).to(effort.dtype))
    # The right side nearly cancels at the centre, so it and its projection stay in double.
    pull = gains.adjoint(soft_offset.addcmul(soft_curvature, start_gains))
    pull.add_(trace_matrix, alpha=problem.regularisation)
    pull.diagonal(dim1=1, dim2=2).sub_(1 / point.diagonal)
    residual, multipliers = rows.project(-rows.pack(pull) - start)

    size = dot(residual, residual).sqrt()
    goal = (FORCE * size).clamp(0.5 * TOLERANCE, CAP)
    descent = start_descent(residual.to(real), system.rows, goal)
    infeasibility = torch.cat([cqi_gap.abs(), -margin.flatten(1), -trace_gap[:, None]], 1).amax(1)
    return Linearisation(
        system, descent, rows, target, start, multipliers, margin, offset, curvature,
        trace_matrix, infeasibility,
    )  # fmt: skip


def _rival_beams(gains: RivalGains, flat_indices: Tensor) -> Tensor:
    """The rows v_mᴴ Q̃_iᴴ G of the constraints picked from the flattened (round, rival) axis."""
    rivals = len(gains.gain_map.rivals)
    trials = torch.arange(len(flat_indices), device=flat_indices.device)[:, None]
    codewords = gains.gain_map.codebook.mH[flat_indices % rivals + 1]
    return (codewords[:, :, None] @ gains.probes[trials, flat_indices // rivals])[:, :, 0]


def advance(
    problem: Problem, point: Point, equations: Linearisation, descent: Descent, effort: Effort
) -> tuple[Point, Tensor]:
    """Step along the solved direction. Returns the new point and its KKT residual."""
    rows = equations.rows
    packed = rows.restore(equations.start + descent.solution, equations.target)
    multipliers = equations.multipliers + descent.multipliers
    primal = hermitian(rows.matrix(packed))
    dual = torch.diag_embed(1 / point.diagonal - point.diagonal) - primal
    gain_change = equations.system.gains.apply(primal.to(effort.dtype)).double()
    price = equations.offset.addcmul(equations.curvature, gain_change)
    slack = (equations.margin - gain_change).addcmul_(problem.softness[..., None], price)

    # How far each variable would fall in a full step, as a share of its distance to the boundary.
    primal_fall = _matrix_fall(primal, point.diagonal, effort)
    dual_fall = _matrix_fall(dual, point.diagonal, effort)
    slack_fall, price_fall = _fall(point.slack, slack), _fall(point.price, price)
    if effort.bold and CLIP:
        slack_fall, price_fall = slack_fall / CLIP, price_fall / CLIP
    primal_fall, dual_fall = primal_fall.maximum(slack_fall), dual_fall.maximum(price_fall)
    length = TO_BOUNDARY / primal_fall.maximum(dual_fall).clamp_min(TO_BOUNDARY)
    lp = ld = length
    if SEP and effort.bold:
        lp = TO_BOUNDARY / primal_fall.clamp_min(TO_BOUNDARY)
        ld = TO_BOUNDARY / dual_fall.clamp_min(TO_BOUNDARY)
    lp, ld = lp[:, None, None], ld[:, None, None]

    here = torch.diag_embed(point.diagonal)
    transform, diagonal = _rescale(here + lp * primal, here + ld * dual)
    basis = point.basis @ transform
    trace = dot(abs2(basis).sum(1), diagonal)
    binds = torch.where(point.trace_binds, multipliers[:, -1] >= 0, trace > 1) | problem.known_trace
    moved = Point(
        basis=basis,
        diagonal=diagonal,
        slack=point.slack.lerp(slack, lp).maximum((1 - TO_BOUNDARY) * point.slack),
        price=point.price.lerp(price, ld).maximum((1 - TO_BOUNDARY) * point.price),
        cqi_price=point.cqi_price.lerp(multipliers[:, : price.shape[1]], ld[:, 0]),
        trace_binds=binds,
    )

    weights = problem.weights[..., None]
    off_centre = (moved.slack * moved.price - weights).square_().sum(2).div_(problem.weights).sum(1)
    off_centre += (diagonal.square() - 1).square().sum(1)
    off_rows = (rows.apply(packed) - equations.target).square().sum(1)
    # Only a full step clears the linear equations, and only the right guess at the trace bound.
    unfinished = (1 - length) + (binds != point.trace_binds) + (_fall(point.slack, slack).maximum(_fall(point.price, price))>TO_BOUNDARY)
    return moved, (off_centre + off_rows + descent.error).sqrt() + unfinished


def _fall(current: Tensor, proposed: Tensor) -> Tensor:
    if not current.shape[2]:
        return current.new_zeros(len(current))
    return 1 - (proposed / current).amin((1, 2))


def _matrix_fall(step: Tensor, diagonal: Tensor, effort: Effort) -> Tensor:
    root = diagonal.rsqrt()
    relative = step * (root[:, :, None] * root[:, None, :])
    return -smallest_eigenvalue(relative.to(effort.dtype)).double()


def _rescale(primal: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
    """T and D with primal = T D Tᴴ and dual = T⁻ᴴ D T⁻¹; NaN where either is not definite."""
    factor, failure = torch.linalg.cholesky_ex(primal)
    squares, vectors = torch.linalg.eigh(finite_or_identity(factor.mH @ dual @ factor))
    diagonal = choose(failure == 0, squares.sqrt(), squares.new_full((), torch.nan))
    return factor @ vectors * diagonal.rsqrt()[:, None], diagonal
