import pytest
import torch

from ccm_torch.diagnostics.launches import count_launches
from tests.support import CPU

X, MASK, PLACES = torch.eye(3), torch.tensor([True, False, True]), torch.tensor([0, 2])
WAITING = {
    "item": lambda: X.sum().item(),
    "branch": lambda: bool(MASK.any()),
    "equal": lambda: torch.equal(X, X),
    "list": lambda: X.tolist(),
    "numpy": lambda: X.numpy(force=True),
    "nonzero": lambda: MASK.nonzero(),
    "mask": lambda: X[MASK],
    "masked write": lambda: X.clone().index_put_((MASK,), X[:2]),
    "unique": lambda: PLACES.unique(),
    "repeats": lambda: X[:2].repeat_interleave(PLACES, 0),
    "eigh": lambda: torch.linalg.eigvalsh(X),
    "svd": lambda: torch.linalg.matrix_norm(X, 2),
    "cholesky": lambda: torch.linalg.cholesky(X),
    "inverse": lambda: torch.linalg.inv(X),
    "transfer": lambda: X.to(CPU),
    "constant": lambda: torch.tensor([1.0], device=CPU),
    "list as index": lambda: X[:, [0, 2]],
}
NOT_WAITING = {
    "indices": lambda: X[PLACES],
    "where": lambda: X.where(MASK, 0.0),
    "precision": lambda: X.to(torch.float64),
    "even repeats": lambda: X.repeat_interleave(2, 0),
    "unchecked": lambda: torch.linalg.cholesky_ex(X),
}


@pytest.mark.parametrize("inference", [False, True])
@pytest.mark.parametrize("kind", [*WAITING, *NOT_WAITING])
def test_each_kind_of_wait_counts_once(kind, inference):
    with torch.inference_mode(inference):
        assert count_launches((WAITING | NOT_WAITING)[kind])[0] == (kind in WAITING)
