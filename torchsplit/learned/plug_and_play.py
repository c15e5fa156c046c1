"""One map in the place of a resolvent, at every step."""

from collections.abc import Callable
from typing import Any, Self

from torch import Tensor

from ..component import Cost, call_user
from ..operators.base import MonotoneOperator
from ..operators.requirements import resolvable
from ..spaces import Scalar, Vector, as_scalar, leaves


class PlugAndPlay(MonotoneOperator):
    """A denoiser ``T`` that stands for the resolvent whatever the step, at the cost of one evaluation.

    If ``T`` is firmly nonexpansive, it is the resolvent at γ of ``(T⁻¹ − Id)/γ`` (Combettes 2024, Lemma 2.34). So a
    method with a constant step converges, but to a point that depends on the step, which then weighs the prior.

    Args:
        denoiser: a monotone operator such as `FirmCNN`, whose resolvent at its natural step (or at 1) is used and
            keeps its guarantee, as does a `FirmRestorer` such as ``firm-gray`` with its ``sigma``. Or any function or
            module: then nothing is known, and certificates say so.
            `torchsplit.audit` searches it for a counterexample.
        **options: keyword arguments for a function or module, such as ``sigma=0.05``.
    """

    evaluation_cost = Cost.HEAVY
    depends_on_step = True
    _step: Tensor | None = None

    def __init__(self, denoiser: MonotoneOperator | Callable[..., Vector], **options: Any) -> None:
        super().__init__()
        if isinstance(denoiser, MonotoneOperator):
            resolvable(denoiser, "PlugAndPlay")
            if options:
                raise TypeError(f"{type(denoiser).__name__} takes no options, but got {', '.join(options)}.")
        elif callable(denoiser):
            self.basis = "unknown"
        else:
            raise TypeError(f"PlugAndPlay takes an operator, a module or a function, not {type(denoiser).__name__}.")
        self.denoiser, self._options = denoiser, tuple(options)
        for name, value in options.items():
            self.hold(f"option_{name}", value)

    def prepare(self, x: Vector) -> Self:
        A: Any = self.denoiser
        if self._options == ("sigma",) and type(A).__module__.startswith("torchsplit.") and hasattr(A, "as_operator"):
            own = A.as_operator(self.option_sigma)
            A = own if own.has_resolvent else A  # A model with a gain above 1 is a denoiser like any other.
        if not isinstance(A, MonotoneOperator):
            return self
        A = A.prepare(x)
        step = as_scalar(_own_step(A), x)
        return self.replace(denoiser=A.factor(step), _step=step, basis="proved")

    def resolvent(self, x: Vector, gamma: Scalar) -> Vector:
        if isinstance(self.denoiser, MonotoneOperator):
            return self.denoiser.resolvent(x, _own_step(self.denoiser) if self._step is None else self._step)
        y = call_user(self.denoiser, x, **{name: getattr(self, f"option_{name}") for name in self._options})
        before, after = ([tuple(t.shape) for t in leaves(v)] for v in (x, y))
        if before != after:
            raise ValueError(f"A denoiser must keep the shape of its input, but it turned {before} into {after}.")
        return y

    @property
    def is_subdifferential(self) -> bool:
        return isinstance(self.denoiser, MonotoneOperator) and self.denoiser.is_subdifferential


def _own_step(A: MonotoneOperator) -> Scalar:
    return 1.0 if A.natural_step is None else A.natural_step
