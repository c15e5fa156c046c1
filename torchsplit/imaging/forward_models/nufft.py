"""MRI along any trajectory, through FINUFFT (Barnett, Magland and af Klinteberg, 2019)."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...default_device import cpu_by_default
from ...linear.algebra import Composition
from ...linear.base import Identity, LinearOperator
from ...linear.inputs import as_coefficients, require_signal
from ...spaces import Scalar
from .arrays import as_readings, as_whole
from .mri import Coils

ACCURACY = 1e-9
REACH = 0.55
"""Roundings and gradient delays take a trajectory a little past ½. One that goes further is in other units."""


class NonCartesianMRI(Composition):
    """Radial, spiral or any other sampling: ``(B, C, *size) → (B, C · coils, points)``, both complex.

    On a Cartesian grid it equals `MRI`. It needs the ``nufft`` extra, and computes on the CPU in double precision.

    Args:
        size: ``(H, W)`` or ``(D, H, W)``.
        trajectory: the frequencies in cycles a pixel, from −½ to ½: ``(points, ndim)`` or ``(B, points, ndim)``.
            Points up to a tenth further out are used as they are.
        coils: sensitivity maps, as in `MRI`.
    """

    def __init__(self, size: Sequence[int], trajectory: Tensor, coils: Tensor | None = None) -> None:
        super().__init__(
            _Transform(tuple(as_whole(size)), trajectory), Identity() if coils is None else Coils(coils, len(size))
        )


class _Transform(LinearOperator):
    """``L*L`` is a Toeplitz matrix. It is a corner of a circulant one of twice the size, whose eigenvalues bound it."""

    trajectory: Tensor

    def __init__(self, size: tuple[int, ...], trajectory: Tensor) -> None:
        super().__init__()
        trajectory = as_coefficients(as_readings(trajectory, "The trajectory"), "The trajectory")
        if len(size) not in (2, 3) or trajectory.ndim not in (2, 3) or trajectory.shape[-1] != len(size):
            raise ValueError(f"A trajectory of shape {tuple(trajectory.shape)} does not fit images of size {size}.")
        if trajectory.requires_grad:
            raise ValueError("NonCartesianMRI has no gradient in its trajectory. Detach it.")
        if (reach := float(trajectory.abs().max())) > REACH:
            raise ValueError(
                f"A trajectory is in cycles a pixel, from −0.5 to 0.5, but this one reaches {reach:.6g}. Divide one "
                "in radians by 2π, and one in cycles a field of view by the image's size."
            )
        self.size, self._known = size, (torch.empty(0, device="cpu"), 0.0)
        self.hold("trajectory", trajectory)
        self.norm_bound()

    def forward(self, x: Tensor) -> Tensor:
        require_signal(x, len(self.size), "NonCartesianMRI")
        if x.shape[2:] != self.size:
            raise ValueError(f"This NonCartesianMRI takes images of size {self.size}, not {tuple(x.shape)}.")
        return _Apply.apply(x.to(torch.promote_types(x.dtype, torch.complex64)), self, False)

    def adjoint(self, y: Tensor) -> Tensor:
        if y.ndim != 3 or y.shape[2] != self.trajectory.shape[-2]:
            points = self.trajectory.shape[-2]
            raise ValueError(f"This NonCartesianMRI's data have shape (batch, coils, {points}), not {tuple(y.shape)}.")
        return _Apply.apply(y.to(torch.promote_types(y.dtype, torch.complex64)), self, True)

    @cpu_by_default()
    def norm_bound(self) -> Scalar:
        if not self._known[0].equal(self.trajectory.cpu().double()):
            points, pixels = self.trajectory.shape[-2], math.prod(self.size)
            ones = torch.ones(len(self.trajectory) if self.trajectory.ndim == 3 else 1, 1, points, dtype=torch.cdouble)
            spread = self.run(ones, True, tuple(2 * n for n in self.size))
            axes = tuple(range(2, spread.ndim))
            largest = float(torch.fft.fftn(torch.fft.ifftshift(spread, axes), dim=axes).real.max()) / pixels
            # The library's error in each entry is counted a hundred times over.
            bound = math.sqrt(largest + 800 * ACCURACY * points) + 100 * ACCURACY * math.sqrt(points)
            self._known = self.trajectory.cpu().double().clone(), bound * (1 + 1e-6)
        return self._known[1]

    def run(self, t: Tensor, adjoint: bool, size: tuple[int, ...]) -> Tensor:
        """The sums of exponentials, not normalised."""
        try:
            import finufft
        except ImportError as error:
            raise ImportError('NonCartesianMRI needs FINUFFT. Install the extra: pip install ".[nufft]"') from error
        if self.trajectory.ndim == 3 and len(self.trajectory) not in (1, len(t)):
            raise ValueError(f"There are {len(self.trajectory)} trajectories, but the batch is {len(t)}.")
        function = getattr(finufft, f"nufft{len(size)}d{1 if adjoint else 2}")
        options: dict[str, Any] = {"eps": ACCURACY, "nthreads": torch.get_num_threads(), "upsampfac": 2.0}
        options |= {"n_modes": size, "isign": 1} if adjoint else {"isign": -1}
        paths = (2 * math.pi * self.trajectory.cpu().double().expand(len(t), -1, -1)).mT.contiguous().numpy()
        samples = t.detach().cpu().to(torch.complex128).resolve_conj().contiguous().numpy()
        results = [function(*path, sample, **options) for path, sample in zip(paths, samples, strict=True)]
        return torch.stack([torch.from_numpy(result) for result in results]).to(t)


class _Apply(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, t: Tensor, L: _Transform, adjoint: bool) -> Tensor:
        ctx.other = L.forward if adjoint else L.adjoint
        return L.run(t, adjoint, L.size) / math.sqrt(math.prod(L.size))

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return ctx.other(gradient), None, None
