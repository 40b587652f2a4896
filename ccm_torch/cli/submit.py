"""ccm submit."""

import time
from pathlib import Path
from typing import Any

from ccm_torch.cli import report
from ccm_torch.cli.display import Terminal, say, show_table
from ccm_torch.cli.run import settings_from
from ccm_torch.execution.folder import ResultFolder
from ccm_torch.execution.settings import Cluster
from ccm_torch.studies.slurm import is_queued, shard_states, submit

POLL_SECONDS = 5


def main(study_file: str | None, status: bool = False, wait: bool = False, **flags: Any) -> int:
    cluster = Cluster(**{name: flags.pop(name) for name in Cluster.options() if name in flags})
    study, execution = settings_from(study_file, flags)
    assert execution.out is not None
    folder = ResultFolder(Path(execution.out).expanduser())
    if not status:
        submit(study, execution, cluster, Terminal())
    while wait and is_queued(folder):
        time.sleep(POLL_SECONDS)
    shards = shard_states(folder)

    rows = ([shard.index, shard.state, shard.job, shard.log] for shard in shards)
    show_table(f"Shards of {folder.path}", ["shard", "state", "job", "log"], rows)
    if failed := sum(shard.state == "failed" for shard in shards):
        say(f"{failed} shards failed; submitting again runs only what is missing")
    elif wait:
        report.main(folder.path)
    return 1 if failed else 0
