"""The centre problem for general convex solvers, written straight from the paper's formula.

    maximise    Σ_i (1/η_i) Σ_{m ≠ m₀} log(η_i − v_mᴴ Q_iᴴ C Q_i v_m) + log det C − λ tr C
    subject to  v_m₀ᴴ Q_iᴴ C Q_i v_m₀ = η_i,  tr C ≤ b

Nothing here comes from the batched solver. CVXPY and cvxpylayers are practical up to about
8 antennas; `polish` reaches the paper's 32.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from ccm_torch.core.errors import import_extra

Array = NDArray[Any]


@dataclass(frozen=True)
class Instance:
    """One trial's reports."""

    pilots: Array  # (rounds, antennas, ports)
    pmi: Array
    cqi: Array
    codebook: Array
    regularisation: float = 0.1
    trace_bound: float = 1.0


def cvxpy_centre(instance: Instance) -> Array:
    """By CVXPY and Clarabel, with a complex variable."""
    cp = import_extra("cvxpy", "reference")
    antennas = instance.pilots.shape[1]
    covariance = cp.Variable((antennas, antennas), hermitian=True)
    trace = cp.real(cp.trace(covariance))
    objective = cp.log_det(covariance) - instance.regularisation * trace
    constraints = [trace <= instance.trace_bound]
    for pilot, pmi, cqi in zip(instance.pilots, instance.pmi, instance.cqi, strict=True):
        beams = pilot @ instance.codebook
        gains = cp.real(cp.sum(cp.multiply(beams.conj(), covariance @ beams), axis=0))
        rivals = np.delete(np.arange(beams.shape[1]), pmi)
        objective += cp.sum(cp.log(cqi - gains[rivals])) / cqi
        constraints.append(gains[pmi] == cqi)
    tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)
    # At its defaults Clarabel stalls on one such problem in four.
    tight |= {"static_regularization_constant": 1e-7, "max_step_fraction": 0.9}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")  # callers compare it
        cp.Problem(cp.Maximize(objective), constraints).solve(solver="CLARABEL", **tight)
    return np.asarray(covariance.value)


def from_coordinates(coordinates: Array) -> Array:
    """The Hermitian C whose coordinates are Re C + Im C. They are free, and keep inner products."""
    covariance: Array = ((1 + 1j) * coordinates + (1 - 1j) * coordinates.mT) / 2
    return covariance


def gain_rows(beams: Array) -> Array:
    """For each column u, the row that gives uᴴCu from C's flattened coordinates."""
    outer = (beams.T[:, :, None] * beams.T.conj()[:, None, :]).reshape(beams.shape[1], -1)
    rows: Array = outer.real + outer.imag
    return rows


def dense_rows(instance: Instance) -> tuple[Array, Array, Array]:
    """On C's coordinates: the reported gains, the rivals' gains, and the CQI over each rival."""
    rows = np.stack([gain_rows(pilot @ instance.codebook) for pilot in instance.pilots])
    reported = np.eye(rows.shape[1], dtype=bool)[instance.pmi]
    return rows[reported], rows[~reported], np.repeat(instance.cqi, rows.shape[1] - 1)


def polish(instance: Instance, centre: Array) -> Array:
    """The exact centre, by dense Newton steps on the paper's formula from a point close to it.

    The unknown is X in C = L X Lᴴ, for `centre` = L Lᴴ, so that weak directions keep their digits.
    """
    size, targets, root = len(centre), instance.cqi, np.linalg.cholesky(centre)
    reported, rivals, ceiling = dense_rows(
        replace(instance, pilots=root.conj().T @ instance.pilots)
    )
    trace = gain_rows(root.conj().T).sum(0)
    if centre.trace().real > (1 - 1e-5) * instance.trace_bound:
        reported, targets = np.vstack([reported, trace]), np.append(targets, instance.trace_bound)
    basis = from_coordinates(np.eye(size**2).reshape(-1, size, size))
    whitened = np.eye(size, dtype=complex)
    for _ in range(3):
        point, inverse = (whitened.real + whitened.imag).ravel(), np.linalg.inv(whitened)
        slack, bent = ceiling - rivals @ point, (inverse @ basis @ inverse).reshape(size**2, -1)
        gradient = (inverse.real + inverse.imag).ravel() - rivals.T @ (1 / (ceiling * slack))
        hessian = bent.real + bent.imag + (rivals.T / (ceiling * slack**2)) @ rivals
        system = np.block([[hessian, reported.T], [reported, np.zeros((len(reported),) * 2)]])
        right = np.append(gradient - instance.regularisation * trace, targets - reported @ point)
        step = np.linalg.solve(system, right)[: size**2]
        whitened = whitened + from_coordinates(step.reshape(size, size))
    exact: Array = root @ whitened @ root.conj().T
    return exact


class RealModel:
    """The problem in real numbers only, with the reports as parameters, as cvxpylayers needs it.

    Every codeword's gain is `expansion` times the gains of `probes`; by default those are the
    codewords themselves. The pilots are constants: as parameters they exhaust memory at full size.
    """

    def __init__(
        self, instance: Instance, probes: Array | None = None, expansion: Array | None = None
    ) -> None:
        cp = import_extra("cvxpy", "reference")
        rounds, antennas, _ = instance.pilots.shape
        probes = instance.codebook if probes is None else probes
        expansion = np.eye(probes.shape[1]) if expansion is None else expansion
        reported = np.eye(len(expansion))[instance.pmi]
        cqi = instance.cqi[:, None]
        rows = np.vstack([gain_rows(pilot @ probes) for pilot in instance.pilots])
        self.values = [
            reported @ expansion,
            instance.cqi,
            cqi + reported,  # the reported codeword's term becomes 0 · log 1
            (1 - reported) / cqi,
        ]
        self.parameters = [cp.Parameter(value.shape) for value in self.values[:-1]]
        self.parameters.append(cp.Parameter(reported.shape, nonneg=True))
        selection, cqi, ceiling, weights = self.parameters

        self.coordinates = cp.Variable((antennas, antennas))
        real = (self.coordinates + self.coordinates.T) / 2
        imaginary = (self.coordinates - self.coordinates.T) / 2
        gains, slacks = cp.Variable((rounds, probes.shape[1])), cp.Variable(reported.shape)
        objective = (
            cp.sum(cp.multiply(weights, cp.log(slacks)))
            + cp.log_det(cp.bmat([[real, -imaginary], [imaginary, real]])) / 2
            - instance.regularisation * cp.trace(real)
        )
        constraints = [
            cp.vec(gains, order="C") == rows @ cp.vec(self.coordinates, order="C"),
            slacks == ceiling - gains @ expansion.T,
            cp.sum(cp.multiply(selection, gains), axis=1) == cqi,
            cp.trace(real) <= instance.trace_bound,
        ]
        self.problem = cp.Problem(cp.Maximize(objective), constraints)

    def as_layer(self) -> Callable[..., Array]:
        """A function from SCS's options to the centre."""
        layers = import_extra("cvxpylayers.torch", "reference")
        layer = layers.CvxpyLayer(self.problem, self.parameters, [self.coordinates])
        data = [torch.tensor(value) for value in self.values]
        return lambda **options: from_coordinates(layer(*data, solver_args=options)[0].numpy())


def cvxpylayers_centre(instance: Instance) -> Array:
    """By cvxpylayers and SCS, with C embedded in a real matrix of twice the size."""
    return RealModel(instance).as_layer()(eps=1e-9, max_iters=200_000)
