"""The solver against its references, and a device against the CPU."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch

from ccm_torch.core.linalg import eigh_descending, identity_like, trace
from ccm_torch.core.status import Status
from ccm_torch.core.streams import Streams
from ccm_torch.diagnostics.problems import Sample, relative_error
from ccm_torch.execution.blocks import CPU_BLOCK, GPU_BLOCK
from ccm_torch.execution.work import compute_block
from ccm_torch.nr.panel import Panel
from ccm_torch.solver.newton import TOLERANCE
from ccm_torch.solver.reference import cvxpy_centre, cvxpylayers_centre
from ccm_torch.studies.curves import plan_curves
from ccm_torch.studies.settings import Study

CPU = torch.device("cpu")
REFERENCES = {"CVXPY": cvxpy_centre, "cvxpylayers": cvxpylayers_centre}


@dataclass(frozen=True)
class Finding:
    name: str
    error: float
    tolerance: float

    @property
    def passed(self) -> bool:
        return self.error <= self.tolerance


def against_references(device: torch.device) -> Iterator[Finding]:
    # Pilots that span all antennas hold the trace down; with antennas to spare it meets the bound.
    for sample in (Sample.draw(2, 2, 6, Panel(2, 1)), Sample.draw(2, 3, 4, Panel(2, 1), 2.0)):
        centre = sample.solve(device).point.covariance
        bound = "active" if trace(centre).min() > 1 - 1e-6 else "inactive"
        for name, reference in REFERENCES.items():
            exact = [torch.from_numpy(reference(sample.instance(trial))) for trial in range(2)]
            error = relative_error(centre, torch.stack(exact))
            yield Finding(f"centre against {name}, trace bound {bound}", error, 1e-4)


def on_device(device: torch.device) -> Iterator[Finding]:
    for dtype, tolerance in ((torch.complex64, 1e-4), (torch.complex128, 1e-12)):
        roots = Streams(0, "check", range(64), device).normal(32, 32, dtype=dtype)
        vectors = eigh_descending(roots @ roots.mH)[1]
        error = float((vectors.mH @ vectors - identity_like(vectors)).abs().max())
        yield Finding(f"batched eigenvectors are orthonormal in {dtype}", error, tolerance)
    sample = Sample.draw(8, 10, 32, Panel(2, 2))
    solution = sample.solve(device)
    yield Finding("KKT residual at full size", float(solution.residual.max()), TOLERANCE)
    yield from full_block(device)
    if device != CPU:
        error = relative_error(solution.point.covariance, sample.solve(CPU).point.covariance)
        yield Finding("centre at full size against the CPU", error, 1e-4)
        yield from studies_against_cpu(device)


def full_block(device: torch.device) -> Iterator[Finding]:
    """Some faults of CUDA's libraries show only at the batch sizes of a real study."""
    size = CPU_BLOCK if device == CPU else GPU_BLOCK
    study = Study(channels="rayleigh", methods=("cutting-plane", "posterior", "tracker"), rounds=3)
    for curve in plan_curves(study)[0]:
        failed = float((compute_block(curve, range(size), device)["status"] == Status.FAILED).sum())
        yield Finding(f"failures of {curve.label} in a full block of {size} trials", failed, 0)


def studies_against_cpu(device: torch.device) -> Iterator[Finding]:
    """Rounding sends adaptive pilots and chains apart, so only their means are compared."""
    tolerances = {"baseline": 1e-9, "type2": 1e-9, "cutting-plane": 0.05, "posterior": 0.05}
    study = Study(channels="rayleigh", methods=tuple(tolerances), rounds=8)
    for curve in plan_curves(study)[0]:
        here, there = (compute_block(curve, range(100), place) for place in (device, CPU))
        error = abs(here["beam_precision"].mean() - there["beam_precision"].mean())
        name = curve.record.label
        yield Finding(f"mean beam precision of {name} against the CPU", error, tolerances[name])
