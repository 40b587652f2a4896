"""Compare two commits on the same trials, and print each difference with its 95% interval."""

import argparse
import fnmatch
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ccm_torch import InputError
from ccm_torch.cli.display import say, show_rows
from ccm_torch.cli.exits import exit_status
from ccm_torch.execution.folder import ResultFolder
from ccm_torch.experiments.changes import CHANGES, draw_tracks
from ccm_torch.files.atomic import atomic_write
from ccm_torch.reporting.results import gather
from ccm_torch.studies.settings import Study
from quality.cases import CASES, Case
from quality.commits import check_out, run_in
from quality.differences import differences

FEWEST_TRIALS = 8  # two cells


def compare(base: str, new: str | None, cases: str, trials: int, seed: int, out: Path) -> None:
    for pattern in (patterns := cases.split(",")):
        if not fnmatch.filter(CASES, pattern):
            raise InputError(f"no case is called '{pattern}'; there are {', '.join(CASES)}")
    folders, verdicts = [check_out(commit, out) for commit in (base, new)], list[str]()
    if folders[0] == folders[1]:
        raise InputError(f"{new or 'the working tree'} has the code of {base}; give another --base")
    for name, case in CASES.items():
        if not any(fnmatch.fnmatch(name, pattern) for pattern in patterns):
            continue
        count = max(FEWEST_TRIALS, trials // case.slowness // 4 * 4)
        flags = [*case.flags.split(), *_channels(case, count, seed, out)]
        flags += ["--trials", str(count), "--rounds", str(case.rounds), "--seed", str(seed)]
        label = f"{name}-{count}-{seed}"
        before, after = (gather(ResultFolder(run_in(f, label, flags)), say) for f in folders)
        (old,), (young,) = before.trials.values(), after.trials.values()
        rows = [
            {"rounds": f"{span[0]}-{span[1]}", **row}
            for span in case.spans
            for row in differences(old, young, span, case.cell_users)
        ]
        show_rows(f"{name}: {count} trials of {case.flags}", rows)
        verdicts += [row["verdict"] for row in rows]
    say(
        f"{verdicts.count('better')} better and {verdicts.count('WORSE')} worse of "
        f"{len(verdicts)}; by chance one in twenty differs, so repeat a finding at another --seed"
    )


def _channels(case: Case, trials: int, seed: int, out: Path) -> list[str]:
    """The flags that name a file of standing users, if the case disturbs them."""
    if case.change is None:
        return []
    path = out.resolve() / f"{case.change}-{trials}-{seed}.npy"
    if not path.exists():
        study = Study(report_period_ms=5, speed_kmh=0, trials=trials, rounds=case.rounds, seed=seed)
        first, rest = np.split(draw_tracks(study), [case.rounds // 2], 1)
        with atomic_write(path) as stream:
            np.save(stream, np.concatenate([first, CHANGES[case.change](rest)], 1))
    return ["--channels", str(path), "--axes", "trial,round,subcarrier,ue,antenna"]


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m quality", description=__doc__)
    parser.add_argument("--base", default="HEAD", help="the commit before (default: HEAD)")
    parser.add_argument("--new", help="the commit after (default: the working tree)")
    parser.add_argument("--cases", default="*", help=f"names or patterns among {', '.join(CASES)}")
    parser.add_argument("--trials", type=int, default=200, help="slow cases get fewer")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--out", type=Path, default=Path("results/quality"))
    return exit_status(lambda: compare(**vars(parser.parse_args(arguments))))


if __name__ == "__main__":
    raise SystemExit(main())
