import pytest
import scs

from ccm_torch.diagnostics import peers, throughput
from ccm_torch.diagnostics.problems import Sample
from ccm_torch.nr.panel import Panel
from ccm_torch.studies.settings import Study
from tests.support import CPU


def test_every_peer_solves_the_same_problem(monkeypatch):
    monkeypatch.setattr(peers, "in_fresh_process", lambda solver, sample: solver(sample))
    # At its default tolerance SCS stops up to some percent from the centre.
    solve = scs.SCS.__init__
    tight = {"eps_abs": 1e-7, "eps_rel": 1e-7, "max_iters": 200_000}
    monkeypatch.setattr(scs.SCS, "__init__", lambda *a, **given: solve(*a, **given | tight))
    rows = list(peers.compare_with_peers(Sample.draw(2, 2, 6, Panel(2, 1)), CPU))
    assert len(rows) == 6 and all(row["relative_error"] < 1e-2 for row in rows)


@pytest.mark.parametrize("method", throughput.METHODS)
@pytest.mark.usefixtures("short_chains")
def test_the_largest_benchmark_size_runs(method, monkeypatch):
    monkeypatch.setattr(throughput, "SIZE_TRIALS", 2)
    study = Study(channels="rayleigh", methods=(method,), panel="16x4", ports=32, rounds=2)
    row = throughput.block_cost(study, CPU)
    assert (row["antennas"], row["failed"]) == (128, 0)
