"""The solver against its references, and a device against the CPU. Errors are relative to Ĉ."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch

from ccm_torch.core.devices import CPU, block_size_on
from ccm_torch.core.linalg import eigh, hermitian, identity_like, squared_norm, trace
from ccm_torch.core.status import Status
from ccm_torch.core.streams import Streams
from ccm_torch.diagnostics.problems import Sample, relative_error
from ccm_torch.execution.work import compute_block
from ccm_torch.nr.panel import Panel
from ccm_torch.simulation.block import play
from ccm_torch.simulation.truth import Track
from ccm_torch.solver.newton import TOLERANCE
from ccm_torch.solver.reference import Instance, cvxpy_centre, cvxpylayers_centre, polish
from ccm_torch.studies.curves import plan_curves
from ccm_torch.studies.settings import Study

REFERENCES = {"CVXPY": cvxpy_centre, "cvxpylayers": cvxpylayers_centre}
LOOP_ROUNDS = 20  # by then Ĉ's eigenvalues span five decades
EIGH_CALLS = 3
SECTOR_ROUND = 4  # its exact pilot lies within some 1e-9 of the first one's span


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
    for sample in (Sample.draw(2, 2, 6, Panel(1, 1)), Sample.draw(2, 3, 4, Panel(2, 1), 2.0)):
        centre = sample.solve(device).point.covariance
        bound = "active" if trace(centre).min() > 1 - 1e-6 else "inactive"
        for name, reference in REFERENCES.items():
            exact = [torch.from_numpy(reference(sample.instance(trial))) for trial in range(2)]
            error = relative_error(centre, torch.stack(exact))
            yield Finding(f"centre against {name}, trace bound {bound}", error, 1e-4)


def in_the_papers_loop(device: torch.device, trials: int = 2) -> Iterator[Finding]:
    """At full size. Its pilots probe Ĉ's weakest directions, and magnify any error there."""
    scenario = plan_curves(Study(channels="rayleigh", rounds=LOOP_ROUNDS))[0][0].scenario
    pilots = []
    for loop, _, _ in play(scenario, Track(scenario.source, range(trials), LOOP_ROUNDS, device)):
        pilots.append(loop.pilot)
    # An exact Ĉ maps the first pilot's span to itself, so the designed pilots stay in it until
    # they have magnified their own trace of noise.
    first, pilot = loop.context.first_pilot, pilots[SECTOR_ROUND - 2]
    stray = squared_norm(pilot - first @ (first.mH @ pilot)) / squared_norm(pilot)
    name = f"share of pilot {SECTOR_ROUND} outside the span of the first"
    yield Finding(name, float(stray.sqrt().max()), 1e-7)

    problem = vars(loop.estimator)["problem"]
    centres, codebook = vars(loop.estimator)["point"].covariance.cpu(), loop.context.codebook.cpu()
    aligned = (problem.probes.mH * problem.weights.rsqrt()[..., None, None]).numpy(force=True)
    exact = [
        polish(Instance(sent, np.zeros(len(cqi), int), cqi, codebook.numpy()), centre)
        for sent, cqi, centre in zip(
            aligned, 1 / problem.weights.numpy(force=True), centres.numpy(), strict=True
        )
    ]
    error = relative_error(centres, torch.from_numpy(np.stack(exact)))
    yield Finding(f"centre of round {LOOP_ROUNDS} against dense Newton steps", error, 2 * TOLERANCE)


def eigenvectors(device: torch.device) -> Iterator[Finding]:
    """Several times over: one known fault of CUDA's eigensolver spares the first call."""
    streams = Streams(0, "check", range(64), device)
    for dtype, tolerance in ((torch.complex64, 1e-4), (torch.complex128, 1e-12)):
        errors = []
        for _ in range(EIGH_CALLS):
            matrices = hermitian(streams.normal(32, 32, dtype=dtype))
            values, vectors = eigh(matrices)
            errors.append(vectors.mH @ vectors - identity_like(vectors))
            errors.append((matrices @ vectors - vectors * values[:, None]) / values.abs().max())
        name = f"batched eigenvectors in {dtype}, worst of {EIGH_CALLS} calls"
        yield Finding(name, float(torch.stack(errors).abs().max()), tolerance)


def on_device(device: torch.device) -> Iterator[Finding]:
    yield from eigenvectors(device)
    sample = Sample.draw(8, 10, 32, Panel(2, 2))
    solution = sample.solve(device)
    yield Finding("KKT residual at full size", float(solution.residual.max()), TOLERANCE)
    yield from in_the_papers_loop(device)
    yield from full_block(device)
    if device != CPU:
        error = relative_error(solution.point.covariance, sample.solve(CPU).point.covariance)
        yield Finding("centre at full size against the CPU", error, 4 * TOLERANCE)
        yield from studies_against_cpu(device)


def full_block(device: torch.device) -> Iterator[Finding]:
    """Some faults of CUDA's libraries show only at the batch sizes of a real study."""
    size = block_size_on(device)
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
