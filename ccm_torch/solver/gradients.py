"""The Newton equations by projected conjugate gradients, with no wait for the device."""

import torch
from torch import Tensor

from ccm_torch.core.linalg import dot
from ccm_torch.solver.operators import Direction, System

TINY = 1e-30  # a trial that is solved to the last digit divides zero by this


def descend(system: System, iterations: int, mixed: bool = False) -> Direction:
    """Every iterate meets the rows. Soft rows add the unknowns ν, in the inner product ν·c∘ν.

    If `mixed`, the iterations apply A, which is most of their work, in single precision. That
    errs by a share of the step, not of the point, so the steps still converge to double precision.
    """
    rows, bulk = system.rows, system.gains.single if mixed else system.gains
    curvature = system.curvature.to(bulk.probes.dtype)
    soft = rows.solve(system.target)
    step = rows.adjoint(soft)
    reached = system.reached(step)
    residual = system.residual(step, reached)
    direction, soft_direction = torch.zeros_like(step), torch.zeros_like(soft)
    multipliers, error = torch.zeros_like(soft), torch.ones_like(soft[:, :1])
    for done in range(iterations + 1):
        # Projecting the residual anew each time keeps rounding from piling up along the rows.
        off_rows = rows.apply(residual).addcmul_(rows.compliance, soft, value=-1)
        removed = rows.solve(off_rows)
        residual -= rows.adjoint(removed)
        soft += removed
        multipliers += removed
        earlier, error = error, _inner(residual, residual, soft, rows.compliance)
        if done == iterations:
            break
        carry = error / earlier
        direction = residual.addcmul(direction, carry)
        soft_direction = soft.addcmul(soft_direction, carry)

        rounded = direction.to(bulk.probes.dtype)
        change = bulk.apply(rounded)
        image = bulk.adjoint(change * curvature, rounded).to(direction.dtype)
        length = error / _inner(direction, image, soft_direction, rows.compliance)
        step.addcmul_(direction, length)
        reached.addcmul_(change, length)
        residual.addcmul_(image, length, value=-1)
        soft.addcmul_(soft_direction, length, value=-1)
    return Direction(step, reached, multipliers, error.flatten())


def _inner(left: Tensor, right: Tensor, soft: Tensor, compliance: Tensor) -> Tensor:
    return dot(left, right, (1, 2)).add_(dot(soft * compliance, soft, 1)).add_(TINY)
