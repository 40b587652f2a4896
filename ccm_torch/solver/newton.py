"""One primal-dual Newton step towards C Z = I and s∘z = ω, in Nesterov–Todd coordinates."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ccm_torch.core.linalg import (
    abs2,
    eigh,
    from_coordinates,
    hermitian,
    identity_like,
    spectral_bound,
    squared_norm,
    to_coordinates,
)
from ccm_torch.solver.operators import Direction, RivalGains, Rows, System, planar_product
from ccm_torch.solver.point import RIVAL_LEVEL, Point
from ccm_torch.solver.problem import Problem

PRICE_BAND = (0.8, 10.0)  # of s∘z over ω
TOLERANCE = 1e-6  # on the KKT residual, which is taken relative to C
TO_BOUNDARY = 0.8
LONG_STEP = 0.35  # after one, the level μ and the softness δ move on towards their goals
STIFFENING = 0.05  # the factor on δ; squared once the steps are full
LIGHTENING = 0.2  # the factor on μ


@dataclass(frozen=True)
class Linearisation:
    """The Newton equations at a point. The new prices are z = offset + curvature∘A (D + Δ)."""

    system: System
    trace_matrix: Tensor
    curvature: Tensor
    stiff: Tensor  # where the stiff rows stand in (rounds · rivals)
    aim: Tensor  # the sum of the steps in C and in Z


def linearise(problem: Problem, point: Point, stiff_rows: int) -> Linearisation:
    """The `stiff_rows` tightest PMI constraints join the rows that are solved exactly."""
    probes = planar_product(problem.probes.flatten(1, 2), point.basis)
    gains = RivalGains(probes.unflatten(1, problem.probes.shape[1:3]), problem.gain_map)
    basis = point.basis if problem.frame is None else torch.bmm(problem.frame, point.basis)
    trace_matrix, rounds = torch.bmm(basis.mH, basis), point.slack.shape[1]

    yielding = point.slack.addcmul(point.softness, point.price)
    curvature = point.price / yielding
    offset = (point.weights(problem) / yielding).addcmul_(curvature, point.slack - 1)
    tightest = curvature.flatten(1).topk(min(stiff_rows, curvature[0].numel()), sorted=False)
    loose = curvature.flatten(1).scatter(1, tightest.indices, 0.0).view_as(curvature)
    beams = torch.bmm(_row_beams(problem, tightest.indices), point.basis)
    present = torch.bmm(abs2(beams), point.diagonal[..., None])
    offset.flatten(1).scatter_add_(1, tightest.indices, tightest.values * present[:, rounds:, 0])
    cqi_gap = problem.reported[..., None] * (1 - present[:, :rounds])
    rows, target = _exact_rows(problem, point, beams, cqi_gap, tightest.values, trace_matrix)

    inverse = point.level[:, 0].clamp_min(1) / point.diagonal
    # The multipliers so far go in here, so that the right side vanishes at the centre.
    pull = trace_matrix * (point.trace_price + problem.regularisation)[:, None, None]
    pull.diagonal(dim1=1, dim2=2).sub_(inverse)
    pull.baddbmm_(beams[:, :rounds].mH, beams[:, :rounds] * point.cqi_price)
    origin = torch.diag_embed(point.diagonal)
    system = System(gains, loose, rows, origin, to_coordinates(pull).neg_(), offset, target)
    aim = torch.diag_embed(inverse - point.diagonal)
    return Linearisation(system, trace_matrix, curvature, tightest.indices, aim)


def _row_beams(problem: Problem, stiff: Tensor) -> Tensor:
    """The rows v_mᴴ Q̃_iᴴ: the reported ones, then those at `stiff` in (rounds · rivals)."""
    (trials, rounds, ports, antennas), gain_map = problem.probes.shape, problem.gain_map
    rivals = max(len(gain_map.rivals), 1)
    codewords = gain_map.codebook.mH.contiguous().index_select(0, stiff.flatten() % rivals + 1)
    firsts = torch.arange(0, trials * rounds, rounds, device=stiff.device)[:, None]
    own = problem.probes.flatten(0, 1).index_select(0, (firsts + stiff // rivals).flatten())
    stiff_beams = torch.bmm(codewords.view(-1, 1, ports), own).view(trials, -1, antennas)
    return torch.cat([problem.reported_beams, stiff_beams], 1)


def _exact_rows(
    problem: Problem,
    point: Point,
    beams: Tensor,
    cqi_gap: Tensor,
    stiff_curvature: Tensor,
    trace_matrix: Tensor,
) -> tuple[Rows, Tensor]:
    """The CQI rows, the stiff PMI rows and the trace row, with their right sides."""
    diagonal, reported = point.diagonal[..., None], problem.reported[..., None]
    trace = torch.bmm(trace_matrix.diagonal(dim1=1, dim2=2).real[:, None], diagonal)
    binds, stiff_compliance = point.trace_binds[:, None, None], 1 / stiff_curvature[..., None]
    target = [
        cqi_gap.addcmul(point.softness, point.cqi_price),
        torch.zeros_like(stiff_compliance),
        binds * (1 - trace),
    ]
    # A row that is switched off is zero; unit compliance keeps the system regular.
    compliance = torch.cat([point.softness + ~reported, stiff_compliance, ~binds], 1)
    return Rows(beams, binds * to_coordinates(trace_matrix), compliance), torch.cat(target, 1)


def advance(
    problem: Problem,
    point: Point,
    equations: Linearisation,
    direction: Direction,
    keep_dual: bool = True,
) -> tuple[Point, Tensor]:
    """The new point and its KKT residual. Near the centre there is no need to `keep_dual`.

    The step does not stop short for the prices, which would jam it. Each is set back near ω / s.
    """
    system, multipliers = equations.system, direction.multipliers
    steps, slack, price, lengths = _full_step(point, equations, direction, keep_dual)
    off_rows = (system.target - system.rows.apply(direction.step)).addcmul_(
        system.rows.compliance, multipliers
    )
    primal, dual = system.origin + lengths * steps
    transform, diagonal, gap = _rescale(primal, dual, keep_dual)
    (primal_length, dual_length), length = lengths, lengths.amin(0)
    slack, price = point.slack.lerp(slack, primal_length), point.price.lerp(price, dual_length)
    centred = point.weights(problem) / slack
    price.clamp_(centred * PRICE_BAND[0], centred * PRICE_BAND[1])

    trace_change = multipliers[:, -1, 0]
    traces = (torch.bmm(equations.trace_matrix, transform) * transform.conj()).real.sum(1)
    overshoots = (traces * diagonal).sum(1) > 1
    binds = torch.where(point.trace_binds, point.trace_price + trace_change >= 0, overshoots)
    binds = binds | problem.known_trace
    long, weights = length > LONG_STEP, problem.weights[..., None]
    lighter = LIGHTENING * point.level
    lighter *= (lighter > 1) | (RIVAL_LEVEL * lighter > weights.amin(1, keepdim=True))
    stiffening = torch.where((length == 1) & (point.level == 0), STIFFENING**2, STIFFENING)
    stiffer = (stiffening * point.softness).maximum(problem.softness)
    moved = Point(
        basis=torch.bmm(point.basis, transform),
        diagonal=diagonal,
        slack=slack,
        price=price,
        cqi_price=point.cqi_price.addcmul(multipliers[:, : price.shape[1]], dual_length),
        trace_price=point.trace_price.addcmul(trace_change, dual_length.flatten()) * binds,
        level=torch.where(long, lighter, point.level),
        softness=torch.where(long, stiffer, point.softness),
        trace_binds=binds,
    )

    off_centre = (-weights).addcmul(slack, price).square_().sum(2, keepdim=True)
    squared = torch.cat([off_centre / weights, off_rows.square()], 1).sum((1, 2))
    squared += gap + direction.error
    # The linear equations hold only after a full step on the final problem.
    staged = (point.softness != problem.softness) | (point.level > 0)
    unfinished = (1 - length.flatten()) + (staged.any(1).flatten() | (binds != point.trace_binds))
    return moved, squared.sqrt() + unfinished


def corrected(point: Point, equations: Linearisation, direction: Direction) -> Linearisation:
    """Mehrotra's corrector: the equations with the products that `direction` left out."""
    (primal, dual), slack, price, lengths = _full_step(point, equations, direction)
    # A short step meets only a part of those products.
    share, system = lengths.prod(0).sqrt(), equations.system
    sums = point.diagonal[:, :, None] + point.diagonal[:, None]
    matrix = hermitian(primal @ dual) * (2 * share / sums)
    vector = share * (slack - point.slack) * (price - point.price)
    offset = system.offset - vector * equations.curvature / point.price
    system = replace(system, push=system.push - to_coordinates(matrix), offset=offset)
    return replace(equations, system=system, aim=equations.aim - matrix)


def _full_step(
    point: Point, equations: Linearisation, direction: Direction, keep_dual: bool = True
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The steps in C and Z, the slacks and prices after them, and how far each side may go."""
    primal = from_coordinates(direction.step)
    steps = torch.stack([primal, equations.aim - primal])
    price = equations.system.offset.addcmul(equations.system.curvature, direction.reached)
    # A stiff row's curvature would magnify the rounding in its gain; its multiplier is exact.
    stiff_changes = direction.multipliers[:, price.shape[1] : -1, 0]
    price.flatten(1).scatter_add_(1, equations.stiff, stiff_changes)
    slack = (1 - direction.reached).addcmul_(point.softness, price)
    lengths = _step_lengths(steps[: 1 + keep_dual], point.diagonal, slack / point.slack)
    return steps, slack, price, lengths.expand(2, -1, -1, -1)


def _step_lengths(steps: Tensor, diagonal: Tensor, ratios: Tensor) -> Tensor:
    """Up to 1, short of where D + step or a slack (new over old) reaches zero."""
    root = diagonal.rsqrt()
    relative = (steps * (root[:, :, None] * root[:, None, :])).flatten(0, 1)
    fall = _fall(relative).view(len(steps), -1)
    if ratios.shape[2]:
        fall = fall.maximum(1 - ratios.amin((1, 2)))
    return (TO_BOUNDARY / fall.clamp_min(TO_BOUNDARY))[..., None, None]


def _rescale(primal: Tensor, dual: Tensor, keep_dual: bool) -> tuple[Tensor, Tensor, Tensor]:
    """T and D with primal = T D Tᴴ and dual = T⁻ᴴ D T⁻¹, and ‖D² − I‖²; NaN unless definite.

    Without `keep_dual` the dual becomes the primal's inverse, which spares the eigensolver.
    """
    factor, failure = torch.linalg.cholesky_ex(primal)
    product = torch.bmm(factor.mH, torch.bmm(dual, factor))
    gap = squared_norm(product - identity_like(product)).masked_fill_(failure != 0, torch.nan)
    if not keep_dual:
        return factor, torch.ones_like(gap)[:, None].expand(factor.shape[:2]), gap
    squares, vectors = eigh(product)
    diagonal = squares.sqrt().masked_fill_(failure[:, None] != 0, torch.nan)
    transform = torch.bmm(factor, vectors) * diagonal.rsqrt()[:, None]
    return transform, diagonal, gap + 0 * diagonal[:, 0]


def _fall(matrices: Tensor) -> Tensor:
    """A little over −λ_min, by products alone: an eigensolver would wait for the device.

    M² − ρM has the eigenvalues λ(λ − ρ), which at ρ ≥ λ_max are large for negative λ only.
    """
    square = torch.bmm(matrices, matrices)
    radius = spectral_bound(square, squarings=1).sqrt_()
    folded = square - radius[:, None, None] * matrices
    return (radius.square() / 4 + spectral_bound(folded, squarings=2)).sqrt() - radius / 2
