"""The unitary Fourier transform, and real signals as complex ones."""

import torch
from torch import Tensor

from ..spaces import Scalar
from .base import LinearOperator
from .inputs import require_floating, require_ndim


class Fourier(LinearOperator):
    """The unitary discrete Fourier transform of the last axes.

    It acts on complex tensors, and takes a real one as complex. For an unknown that must stay real, use
    ``Fourier() @ AsComplex()``.

    Args:
        ndim: how many axes are transformed.
        centered: whether the origin of both the signal and its spectrum is the entry ``size // 2``, not the first.
    """

    is_isometry = is_coisometry = True

    def __init__(self, ndim: int = 2, *, centered: bool = False) -> None:
        super().__init__()
        require_ndim(ndim)
        self.ndim, self.centered = ndim, centered

    def forward(self, x: Tensor) -> Tensor:
        return self._transform(x, inverse=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._transform(y, inverse=True)

    def norm_bound(self) -> Scalar:
        return 1.0

    def _transform(self, x: Tensor, inverse: bool) -> Tensor:
        require_floating(x, "Fourier")
        if x.ndim <= self.ndim:
            raise ValueError(
                f"Fourier(ndim={self.ndim}) needs a batch axis and {self.ndim} more, not shape {tuple(x.shape)}."
            )
        axes = tuple(range(-self.ndim, 0))
        transform = torch.fft.ifftn if inverse else torch.fft.fftn
        if not self.centered:
            return transform(x, dim=axes, norm="ortho")
        return torch.fft.fftshift(transform(torch.fft.ifftshift(x, axes), dim=axes, norm="ortho"), axes)


class AsComplex(LinearOperator):
    """A real tensor as a complex one. The adjoint is the real part, so ``L @ AsComplex()`` has a real unknown."""

    is_isometry = True

    def forward(self, x: Tensor) -> Tensor:
        require_floating(x, "AsComplex")
        if x.is_complex():
            raise TypeError(f"AsComplex takes a real tensor, not {x.dtype}.")
        return torch.complex(x, torch.zeros_like(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return y.real.contiguous()

    def norm_bound(self) -> Scalar:
        return 1.0
