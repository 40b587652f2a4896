import torch

from ccm_torch.methods.model.memory import LongTerm


def test_a_history_outlives_a_restart_and_then_gives_way_faster():
    past, new = (torch.diag(x).to(torch.complex64).repeat(2, 1, 1) for x in torch.eye(2))
    memory = LongTerm(past, window=4)
    memory.restart(torch.tensor([True, False]))
    assert torch.equal(memory.history, past)
    for _ in range(10):
        memory.add(new, torch.tensor([True, True]))
    left = torch.tensor([3 * 4 / (13 * 14), (1 - 2 / 104) ** 10])
    torch.testing.assert_close(memory.covariance[:, 0, 0].real.float(), left)
