import copy

import pytest
import torch

from torchsplit.training import Muon


def test_a_matrix_moves_along_the_polar_factor_of_its_gradient():
    for shape in [(6, 2, 3, 3), (20, 4)]:
        weight = torch.nn.Parameter(torch.zeros(shape))
        weight.grad = torch.randn(shape)
        Muon([("guide.weight", weight)], lr=1.0).step()
        left, _, right = torch.linalg.svd(weight.grad.flatten(1), full_matrices=False)
        move = -left.T @ weight.detach().flatten(1) @ right.T / (0.2 * max(weight.flatten(1).shape) ** 0.5)
        torch.testing.assert_close(move, move.diag().diag(), atol=1e-4, rtol=0)
        assert ((move.diag() > 0.65) & (move.diag() < 1.25)).all()


@pytest.mark.parametrize("flush", [False, True])
def test_the_move_ignores_the_size_of_the_gradient_down_to_underflow(flush):
    gradient = torch.randn(32, 32, 3, 3)

    def move(size):
        weight = torch.nn.Parameter(torch.zeros_like(gradient))
        weight.grad = size * gradient
        Muon([("guide.weight", weight)], lr=1.0).step()
        return weight.detach()

    expected = move(1.0)
    torch.set_flush_denormal(flush)
    try:
        for exponent in range(30, -31, -1):
            torch.testing.assert_close(move(10.0**exponent), expected, atol=1e-3, rtol=0)
        for exponent in range(-31, -47, -1):
            assert move(10.0**exponent).norm() <= 1.2 * expected.norm()
    finally:
        torch.set_flush_denormal(False)
    assert not move(0.0).any()


def test_other_parameters_follow_adamw_across_a_restart():
    ours = torch.nn.Linear(3, 2)
    theirs = copy.deepcopy(ours)
    muon = Muon(ours.named_parameters(), lr=0.1, weight_decay=0.1)
    adam = torch.optim.AdamW(theirs.parameters(), lr=0.1, betas=(0.9, 0.99), eps=1e-12, weight_decay=0.1)
    for x in torch.randn(4, 5, 3):
        for model, optimizer in ((ours, muon), (theirs, adam)):
            optimizer.zero_grad()
            optimizer.step(lambda model=model, x=x: model(x).square().sum().backward())
        state, muon = muon.state_dict(), Muon(ours.named_parameters())
        muon.load_state_dict(state)
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())


def test_unnamed_parameters_are_refused():
    with pytest.raises(ValueError, match="named_parameters"):
        Muon(torch.nn.Linear(1, 1).parameters())
