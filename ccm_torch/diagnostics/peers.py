"""One cold solve by our solver and by general convex solvers, each on one core."""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch

from ccm_torch.core.errors import import_extra
from ccm_torch.diagnostics.meters import in_fresh_process
from ccm_torch.diagnostics.problems import Sample, relative_error
from ccm_torch.files.containers.arrays import Array
from ccm_torch.nr.atoms import atom_expansion
from ccm_torch.reporting.statistics import Row
from ccm_torch.solver.reference import RealModel, dense_rows, from_coordinates, polish

TIME_LIMIT = 180.0  # seconds per peer

Timed = tuple[Array, float, str]  # the centre, the solver's own seconds, and its verdict


def compare_with_peers(sample: Sample, device: torch.device) -> Iterator[Row]:
    """Ours solves the whole `sample`; each peer solves its first problem."""
    for module in ("cvxpy", "cvxpylayers", "qics"):
        import_extra(module, "bench")  # now, not after the benchmarks that come first
    return _rows(sample, device)


def _rows(sample: Sample, device: torch.device) -> Iterator[Row]:
    solvers: dict[str, Callable[[Sample], Timed]] = {
        f"ccm_torch, batch of {len(sample.cqi)}": partial(_ours, device=device),
        "ccm_torch, one problem": partial(_ours, device=device, trials=1),
        "CVXPY + Clarabel": partial(_cvxpy, solver="CLARABEL", time_limit=TIME_LIMIT),
        "CVXPY + SCS": partial(_cvxpy, solver="SCS", time_limit_secs=TIME_LIMIT),
        "cvxpylayers + SCS": _layer,
        "QICS": _qics,
    }
    exact, fastest = None, None
    for name, solver in solvers.items():
        centre, seconds, verdict = in_fresh_process(solver, sample)
        if exact is None or fastest is None:
            exact, fastest = polish(sample.instance(0), centre), seconds
        yield {
            "solver": name,
            "seconds_per_problem": seconds,
            "times_slower": seconds / fastest,
            "relative_error": relative_error(torch.tensor(centre), torch.tensor(exact)),
            "verdict": verdict,
        }


def _ours(sample: Sample, device: torch.device, trials: int | None = None) -> Timed:
    part, times = sample.at(slice(trials)), []
    for _ in range(5):
        started = time.perf_counter()
        solution = part.solve(device)
        centres = solution.point.covariance.numpy(force=True)
        times.append(time.perf_counter() - started)
    verdict = f"KKT residual {solution.residual.max():.0e}"
    return centres[0], float(np.median(times)) / len(centres), verdict


def _with_atoms(sample: Sample) -> RealModel:
    return RealModel(sample.instance(0), *(part.numpy() for part in atom_expansion(sample.ports)))


def _cvxpy(sample: Sample, **options: object) -> Timed:
    model = _with_atoms(sample)
    for parameter, value in zip(model.parameters, model.values, strict=True):
        parameter.value = value
    started, shape = time.perf_counter(), model.coordinates.shape
    with warnings.catch_warnings(action="ignore"):
        try:
            model.problem.solve(ignore_dpp=True, **options)
        except import_extra("cvxpy", "bench").SolverError:
            return np.full(shape, np.nan), time.perf_counter() - started, "solver error"
    found = np.full(shape, np.nan) if model.coordinates.value is None else model.coordinates.value
    return from_coordinates(found), model.problem.solver_stats.solve_time, model.problem.status


def _layer(sample: Sample) -> Timed:
    solve = _with_atoms(sample).as_layer()
    started = time.perf_counter()
    with warnings.catch_warnings(record=True, action="always") as caught:
        centre = solve(time_limit_secs=TIME_LIMIT)
    inaccurate = any("Inaccurate" in str(warning.message) for warning in caught)
    return centre, time.perf_counter() - started, "inaccurate" if inaccurate else "solved"


def _qics(sample: Sample) -> Timed:
    """−Σ ω log s is a relative entropy of (ω, s), and −log det C a quantum one of (I, C).

    QICS forms a dense system in C's coordinates, so the atoms would only add unknowns.
    """
    qics, instance = import_extra("qics", "bench"), sample.instance(0)
    reported, rivals, ceiling = dense_rows(instance)
    size = instance.pilots.shape[1]
    trace, count = np.eye(size).reshape(1, -1), len(ceiling)
    entries = from_coordinates(np.eye(size**2).reshape(-1, size, size)).reshape(size**2, -1)
    # Unknowns: the coordinates, then the two entropies. Each cone holds offset + block · unknowns.
    blocks = [
        (np.array([instance.trace_bound]), -trace, None),
        (np.zeros(1), np.zeros_like(trace), 0),
        (1 / ceiling, np.zeros_like(rivals), None),
        (ceiling, -rivals, None),
        (np.zeros(1), np.zeros_like(trace), 1),
        (np.eye(size, dtype=complex).ravel().view(float), np.zeros((2 * size**2, size**2)), None),
        (np.zeros(2 * size**2), entries.view(float).T, None),
    ]
    rows = [
        np.hstack([block, np.tile(np.arange(2) == entropy, (len(block), 1))])
        for _, block, entropy in blocks
    ]
    model = qics.Model(
        c=np.append(instance.regularisation * trace, [1, 1])[:, None],
        A=np.pad(reported, ((0, 0), (0, 2))),
        b=instance.cqi[:, None].copy(),
        G=-np.vstack(rows),
        h=np.concatenate([offset for offset, _, _ in blocks])[:, None],
        cones=[
            qics.cones.NonNegOrthant(1),
            qics.cones.ClassRelEntr(count),
            qics.cones.QuantRelEntr(size, iscomplex=True),
        ],
    )
    found = qics.Solver(model, verbose=0, max_time=TIME_LIMIT).solve()
    centre = from_coordinates(found["x_opt"][:-2].reshape(size, size))
    return centre, found["solve_time"], found["sol_status"]
