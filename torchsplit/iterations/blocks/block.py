"""What one worker holds: a block's operators, its steps and its linear maps."""

from typing import Any

import torch
from torch import Tensor

from ...linear.base import LinearOperator
from ...spaces import Scalar
from .layout import Space


class Term:
    """``M + C + Q`` at one step: a resolvent, a cocoercive part and a Lipschitz part, each of which may be ``None``."""

    def __init__(self, space: Space, step: Tensor, M: Any, C: Any = None, Q: Any = None) -> None:
        self.space, self.step, self.column = space, step, step.reshape(-1, 1)
        self.M, self.C, self.Q = None if M is None else M.factor(step), C, Q

    def resolvent(self, u: Tensor) -> Tensor:
        """``J_γM u``."""
        return u if self.M is None else self.space.pack(self.M.resolvent(self.space.unpack(u), self.step))

    def graph_point(self, x: Tensor, load: Tensor) -> tuple[Tensor, Tensor]:
        """``a = J_γM(x − γ(load + Qx + Cx))``, and ``a* ∈ Ma + Qa + Cx``."""
        if self.Q is not None:
            load = load + self._apply(self.Q, x)
        push = load if self.C is None else load + self._apply(self.C, x)
        a = self.resolvent(torch.addcmul(x, self.column, push, value=-1))
        star = (x - a) / self.column - load
        return a, star if self.Q is None else star + self._apply(self.Q, a)

    def _apply(self, operator: Any, x: Tensor) -> Tensor:
        return self.space.pack(operator(self.space.unpack(x)))


class Block:
    """A function from a message to a reply, both of shape ``(batch, n)``.

    The block owns one variable in ``space`` for each of its ``steps``, and the last of them is the one that ``L`` or
    ``L*`` acts on. A message holds those variables, the part of ``L*y*`` or ``Lx`` that the coordinator has added up,
    and the variables at the far end of each link. A reply holds a graph point ``(w, w*)``, its image under each link,
    and what the cut must give up for the cocoercive terms. So the coordinator never applies a link itself.

    Attributes:
        links: triples of a map, the index of the block at its far end, and that block's space.
        slack: ``1/(4α)``, or ``None`` if nothing is cocoercive.
    """

    is_primal = False

    def __init__(self, name: str, space: Space, steps: list[Tensor], slack: Scalar | None = None) -> None:
        self.name, self.space, self.steps, self.slack = name, space, steps, slack
        self.size = len(steps) * space.size
        self.links: list[tuple[LinearOperator, int, Space]] = []

    def resolve(self, own: Tensor, load: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """The variables of ``w`` and of ``w*``, given the block's own and ``L*y*`` or ``Lx``."""
        raise NotImplementedError(f"{type(self).__name__} does not define resolve().")

    def __call__(self, message: Tensor) -> Tensor:
        own, load, *far = message.split([self.size, self.space.size, *[link[2].size for link in self.links]], 1)
        for (L, _, space), rows in zip(self.links, far, strict=True):
            load = load + self.space.pack(L.adjoint(space.unpack(rows)) if self.is_primal else L(space.unpack(rows)))
        point, star = self.resolve(own, load)
        reply = [*point, *star]
        if self.links:
            end = self.space.unpack(point[-1])
            reply += [space.pack(L(end) if self.is_primal else L.adjoint(end)) for L, _, space in self.links]
        if self.slack is not None:
            moved = point[0] if self.is_primal else torch.cat(point[:-1], 1)  # No operator acts on a multiplier.
            reply.append((self.slack * (moved - own[:, : moved.shape[1]]).square().sum(1))[:, None])
        return torch.cat(reply, 1)


class PrimalBlock(Block):
    """``xᵢ``, with ``Aᵢ + Cᵢ + Qᵢ``."""

    is_primal = True

    def __init__(self, name: str, term: Term, slack: Scalar | None = None) -> None:
        super().__init__(name, term.space, [term.step], slack)
        self.term = term

    def resolve(self, own: Tensor, load: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        a, star = self.term.graph_point(own, load)
        return [a], [star]
