"""An optimiser that orthogonalises the updates of weight matrices."""

from collections.abc import Callable, Iterable
from fnmatch import fnmatchcase
from typing import Any

import torch
from torch import Tensor

from ..spaces import ratio


class Muon(torch.optim.Optimizer):
    """Muon (Jordan and others, 2024) for chosen matrices and convolution weights, and AdamW for everything else.

    Muon replaces the momentum of a matrix by a nearly orthogonal one, scaled to the usual size of Adam's update so
    that one learning rate serves both. `torch.optim.Muon` takes no convolution weights, and works in bfloat16, which
    most processors only emulate.

    Args:
        params: Named parameters, or groups of them.
        lr: The learning rate.
        matrices: A pattern of the names that Muon is for. Of those, it takes the ones with two or more dimensions.
        momentum: The decay of the average gradient.
        weight_decay: Decoupled weight decay.
    """

    def __init__(
        self,
        params: Iterable[Any],
        lr: float = 1e-3,
        *,
        matrices: str = "guide.*",
        momentum: float = 0.9,
        weight_decay: float = 0.0,
    ) -> None:
        if not (lr >= 0 and weight_decay >= 0 and 0 <= momentum < 1):
            raise ValueError("Muon needs lr ≥ 0, weight_decay ≥ 0 and 0 ≤ momentum < 1.")
        super().__init__(params, {"lr": lr, "matrices": matrices, "momentum": momentum, "weight_decay": weight_decay})
        if any("param_names" not in group for group in self.param_groups):
            raise ValueError("Muon chooses its matrices by name: give it model.named_parameters().")

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Update every parameter that has a gradient."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            rate, momentum = group["lr"], group["momentum"]
            for name, parameter in zip(group["param_names"], group["params"], strict=True):
                if parameter.grad is None:
                    continue
                gradient, state = parameter.grad, self.state[parameter]
                if not state:
                    state.update(step=0, mean=torch.zeros_like(parameter))
                state["step"] += 1
                mean = state["mean"].lerp_(gradient, 1 - momentum)
                if group["weight_decay"]:
                    parameter.mul_(1 - rate * group["weight_decay"])
                if parameter.ndim > 1 and fnmatchcase(name, group["matrices"]):
                    parameter.add_(_orthogonalised(gradient.lerp(mean, momentum)), alpha=-0.2 * rate)
                    continue
                if "square" not in state:
                    state["square"] = torch.zeros_like(parameter)
                square = state["square"].lerp_(gradient.square(), 0.01)
                spread = (square / (1 - 0.99 ** state["step"])).sqrt_().add_(1e-12)
                parameter.addcdiv_(mean, spread, value=-rate / (1 - momentum ** state["step"]))
        return loss


def _orthogonalised(update: Tensor) -> Tensor:
    """``update`` with its singular values brought near one another, and entries of size about 1."""
    matrix = update.flatten(1)
    tall = matrix.shape[0] > matrix.shape[1]
    matrix = matrix.T if tall else matrix
    # The momentum of a layer with no gradient decays until its squares underflow. A norm taken then is too small, and
    # the steps below diverge.
    matrix = ratio(matrix, matrix.abs().amax())
    matrix = ratio(matrix, torch.linalg.matrix_norm(matrix))
    # Five Newton–Schulz steps X ← p(XXᵀ)X, carried out on the small Gram matrix.
    gram, product = matrix @ matrix.T, None
    for step in range(5):
        polynomial = torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315)
        polynomial.diagonal().add_(3.4445)
        product = polynomial if product is None else polynomial @ product
        if step < 4:
            gram = polynomial @ gram @ polynomial
    matrix = (matrix.shape[1] ** 0.5 * product) @ matrix
    return (matrix.T if tall else matrix).reshape(update.shape)
