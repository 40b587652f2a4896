"""A study as a Slurm job array, one shard per job."""

import json
import math
import shutil
import subprocess
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ccm_torch.core.errors import InputError, RunError, import_extra
from ccm_torch.execution.blocks import missing_blocks
from ccm_torch.execution.folder import ResultFolder
from ccm_torch.execution.settings import Cluster, Execution
from ccm_torch.files.atomic import atomic_write
from ccm_torch.studies.runner import Observer, prepare
from ccm_torch.studies.settings import Study

ASSUMED_GPU_BYTES = 16 * 2**30  # the submitting host cannot see the nodes' GPUs
MAX_DEFAULT_SHARDS = 64
MAX_REQUEUES = 100


@dataclass(frozen=True)
class ShardState:
    index: int
    state: str  # done, failed, or what Slurm calls a job in its queue
    job: str | None
    log: Path | None


class _Logger(Observer):
    def note(self, text: str) -> None:
        print(text, flush=True)

    def advance(self, trials: int) -> None:
        self.note(f"wrote a block of {trials} trials")


@dataclass(frozen=True)
class ShardJob:
    study: Study
    execution: Execution
    search_path: tuple[str, ...]  # where the user's own classes are

    def __call__(self) -> None:
        sys.path += [entry for entry in self.search_path if entry not in sys.path]
        run = prepare(self.study, self.execution, _Logger())
        run.compute(self.execution)
        if run.looks_complete:
            run.finish(self.execution)

    def checkpoint(self) -> Any:
        """submitit asks for this on time-out or pre-emption. The blocks on disk are the state."""
        return import_extra("submitit.helpers", "cluster").DelayedSubmission(self)


def submit(study: Study, execution: Execution, cluster: Cluster, observer: Observer) -> None:
    """Submit every shard that is neither done nor in the queue."""
    submitit = import_extra("submitit", "cluster")
    if not all(map(shutil.which, ("sbatch", "srun", "squeue"))):
        raise InputError("no Slurm here (sbatch is not on the PATH); use `ccm run --shard I/N`")
    gpu_bytes = ASSUMED_GPU_BYTES if cluster.gpu_count else None
    run = prepare(study, replace(execution, device="cpu"), observer, remote_gpu_bytes=gpu_bytes)
    folder, manifest = run.folder, run.manifest
    if cluster.gpu_count and not cluster.cpus and any(c.parts(range(1)) for c in run.curves):
        observer.note(
            "one core per GPU may draw channels slower than the GPU uses them; "
            "`ccm bench` shows both rates, and --cpus asks for more cores"
        )
    blocks = len(missing_blocks(manifest.curves, {}, manifest.block_size))
    jobs = [] if execution.overwrite else _read_jobs(folder)
    count = cluster.shards or len(jobs) or min(blocks, MAX_DEFAULT_SHARDS)
    if count != len(jobs):
        if _queue().keys() & set(jobs):
            raise InputError(f"jobs for {len(jobs)} shards are still queued; keep that --shards")
        jobs = [None] * count
    wanted = [shard.index for shard in _states(folder, jobs) if shard.state == "failed"]
    if not wanted:
        return

    executor = submitit.SlurmExecutor(_logs(folder), max_num_timeout=MAX_REQUEUES)
    executor.update_parameters(**_sbatch_parameters(cluster))
    remote = replace(execution, out=str(folder.path.resolve()), overwrite=False)
    shards = [replace(remote, shard=f"{index}/{count}") for index in wanted]
    try:
        queued = executor.submit_array([ShardJob(study, part, tuple(sys.path)) for part in shards])
    except (submitit.core.utils.FailedJobError, submitit.core.utils.FailedSubmissionError) as error:
        raise RunError(f"Slurm refused the job: {error}") from error
    for index, job in zip(wanted, queued, strict=True):
        jobs[index] = job.job_id
    with atomic_write(_logs(folder) / "jobs.json") as stream:
        stream.write(json.dumps(jobs).encode())
    observer.note(f"submitted {len(wanted)} of {count} shards")


def shard_states(folder: ResultFolder) -> list[ShardState]:
    if not (jobs := _read_jobs(folder)):
        raise InputError(f"nothing has been submitted for {folder.path}")
    return _states(folder, jobs)


def is_queued(folder: ResultFolder) -> bool:
    """Whether any job has yet to end. It reads no block."""
    return bool(_queue().keys() & set(_read_jobs(folder)))


def _sbatch_parameters(cluster: Cluster) -> dict[str, Any]:
    options = (line.removeprefix("--").partition("=") for line in cluster.sbatch)
    others = {name.replace("-", "_"): value or True for name, _, value in options}
    cpus = others.pop("cpus_per_task", cluster.cpus or max(1, cluster.gpu_count))
    parameters = {
        "job_name": "ccm",
        "partition": cluster.partition,
        "account": cluster.account,
        "time": cluster.minutes,
        "gpus_per_node": f"{cluster.gpu_type}:{cluster.gpu_count}"
        if cluster.gpu_type
        else cluster.gpus or None,
        "qos": cluster.qos,
        "constraint": cluster.constraint,
        "setup": list(cluster.setup) or None,
        "additional_parameters": others,
        "cpus_per_task": cpus,
        "srun_args": [f"--cpus-per-task={cpus}"],  # Slurm 22.05 to 23.02 do not pass it on
        "mem": cluster.memory_gb and f"{math.ceil(cluster.memory_gb * 1024)}M",
        "array_parallelism": cluster.parallelism,
        "signal_delay_s": 20,  # nothing needs saving, so the job may use nearly all its time
        "stderr_to_stdout": True,
    }
    given = {name: value for name, value in parameters.items() if value is not None}
    return given | {"wckey": cluster.wckey}  # None overrides submitit's own, which clusters reject


def _logs(folder: ResultFolder) -> Path:
    return folder.path.resolve() / "slurm"


def _read_jobs(folder: ResultFolder) -> list[str | None]:
    """The latest job of each shard."""
    path = _logs(folder) / "jobs.json"
    try:
        return list(json.loads(path.read_bytes())) if path.exists() else []
    except (ValueError, TypeError) as error:
        raise InputError(f"{path} is damaged; delete it and submit again") from error


def _queue() -> dict[str, str]:
    """From squeue, since not every cluster keeps the accounts that sacct reads."""
    command = ["squeue", "--me", "--array", "--noheader", "--format=%i %T"]
    try:
        listing = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError) as error:
        raise RunError(
            f"cannot ask Slurm for its queue: {getattr(error, 'stderr', error)}"
        ) from error
    return {job: state.lower() for job, state in map(str.split, listing.splitlines())}


def _states(folder: ResultFolder, jobs: list[str | None]) -> list[ShardState]:
    # The queue comes first: a job that ends in between must not look failed.
    queue, manifest = _queue(), folder.manifest()
    finished = folder.finished(manifest, lambda _: None)
    states = []
    for index, job in enumerate(jobs):
        left = missing_blocks(manifest.curves, finished, manifest.block_size, (index, len(jobs)))
        state = queue.get(job or "", "failed" if left else "done")
        log = _logs(folder) / f"{job}_0_log.out" if job else None
        states.append(ShardState(index, state, job, log))
    return states
