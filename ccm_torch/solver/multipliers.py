"""The centre rebuilt from its multipliers, so that rounding has no direction of its own.

The inverse of an exact centre is a multiple of I plus terms in the span of the pilots. The paper's
designed X magnifies any other term a hundredfold each round, so even 1e-7 of one changes where
the pilots go. A centre rebuilt here has none above double precision's rounding.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ccm_torch.core.linalg import identity_like, inverse_cholesky, squared_norm
from ccm_torch.solver.point import Point
from ccm_torch.solver.problem import Problem


def combined_constraints(problem: Problem, point: Point, trace_price: Tensor) -> Tensor:
    """Σ z a + Σ ν e + `trace_price` · I, for the rivals' gains ⟨a, C⟩ and the reported ⟨e, C⟩."""
    beams = problem.reported_beams
    frame = identity_like(point.basis) if problem.frame is None else problem.frame
    combined = beams.mH @ (beams * point.cqi_price)
    combined = combined + trace_price[:, None, None] * (frame.mH @ frame)
    return combined + problem.weighted_rivals(point.price)


def from_multipliers(problem: Problem, point: Point) -> tuple[Point, Tensor]:
    """The point with C = Z⁻¹, and how far that moves C, relative to itself."""
    dual = combined_constraints(problem, point, point.trace_price + problem.regularisation)
    root = point.basis * point.diagonal.sqrt()[:, None]
    product = root.mH @ dual @ root
    change = squared_norm(product - identity_like(product)).sqrt()
    basis = root @ inverse_cholesky(product).mH
    return replace(point, basis=basis, diagonal=torch.ones_like(point.diagonal)), change
