"""A learned layer of message passing that is monotone on every graph, for implicit graph networks."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from ..component import Cost
from ..linear.bounds import round_up, widened
from ..linear.portable import spectral_norm
from ..linear.sparse import SparseMatrix
from ..operators.closed_forms.held_matrix import fit_matrix
from ..operators.inner.iterated import Explicit
from ..spaces import Scalar
from .arguments import check_counts, checked_input
from .monotone_linear import checked_modulus, monotone_matrix


class MonotoneGraph(Explicit):
    """``X ↦ XMᵀ − ÂXSᵀT`` on features ``(batch, nodes, features)``, for a sparse graph, directed or not.

    ``Â`` is the adjacency matrix divided by the roots of the degrees on both sides, so its norm is at most 1, by
    Schur's test. ``SᵀT`` is any matrix, and ``M`` is ``(SᵀS + TᵀT)/2`` plus any μ-strongly monotone matrix. As
    ``⟨ÂXSᵀ, XTᵀ⟩ ≤ (‖XSᵀ‖² + ‖XTᵀ‖²)/2``, the operator is μ-strongly monotone for all weights and graphs. Its
    Lipschitz constant is ``‖M‖ + ‖SᵀT‖``. Its resolvent takes an inner iteration, so use it as the ``Q`` of `Tseng`.

    Args:
        adjacency: ``(nodes, nodes)``, a tensor of any layout or a SciPy matrix. Entry ``(i, j)`` weights the message
            from ``j`` to ``i``. It is data, and is neither learned nor saved.
        features: how many each node has.
        strong_monotonicity: μ ≥ 0, which is fixed.

    Example:
        >>> ring, u = torch.eye(5).roll(1, 0).to_sparse(), torch.randn(1, 5, 3)
        >>> W = ts.learned.MonotoneGraph(ring, 3, strong_monotonicity=0.5)
        >>> ts.solve(ts.Tseng(A=ts.Box(0.0), Q=W + ts.Constant(-u)), 0 * u, tol=1e-4).status
        ['solved']
    """

    evaluation_cost = Cost.MEDIUM
    _matrices: tuple[Tensor, Tensor, Tensor] | None = None

    def __init__(self, adjacency: Any, features: int, *, strong_monotonicity: float = 0.0) -> None:
        super().__init__()
        check_counts("MonotoneGraph", features=features)
        self._mu, self.graph = checked_modulus(strong_monotonicity), _normalised(adjacency)
        self.root, self.skew, self.send, self.receive = (
            nn.Parameter(start * torch.eye(features) + torch.randn(features, features) / (8 * features**0.5))
            for start in (0.25, 0.0, 0.7, 0.7)
        )

    def on(self, adjacency: Any) -> Self:
        """The operator with these very weights on another graph. For several graphs, give a block-diagonal matrix."""
        return self.replace(graph=_normalised(adjacency).to(self.root.device), _matrices=None)

    def prepare(self, x: Tensor) -> Self:
        x, shape = checked_input(x, "MonotoneGraph", self.root), (self.graph.shape[0], len(self.root))
        if x.shape[1:] != shape:
            raise ValueError(f"MonotoneGraph takes (batch, nodes, features) with {shape}, not {tuple(x.shape)}.")
        *matrices, bound = self._weights(x)
        M, W = (fit_matrix(matrix, x, "MonotoneGraph") for matrix in matrices)
        return self.replace(_matrices=(M.mT, W, bound), graph=self.graph.prepare(x.mT))

    def forward(self, x: Tensor) -> Tensor:
        if self._matrices is None:
            return self.prepare(x)(x)
        return x @ self._matrices[0] - self.graph((x @ self._matrices[1]).mT).mT

    @property
    def lipschitz(self) -> Scalar:
        return (self._matrices or self._weights(self.root))[2]

    @property
    def strong_monotonicity(self) -> Scalar | None:
        return self._mu or None

    def _weights(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        S, T = widened(self.send), widened(self.receive)
        roots = torch.cat([widened(self.root), S / 2**0.5, T / 2**0.5])
        M, W = monotone_matrix(roots, self.skew, self._mu, like), S.T @ T
        return M, W, round_up(spectral_norm(M) + spectral_norm(W), like)


def _normalised(adjacency: Any) -> SparseMatrix:
    graph = SparseMatrix(adjacency.detach() if isinstance(adjacency, Tensor) else adjacency)
    if graph.shape[0] != graph.shape[1] or graph.values.is_complex():
        raise ValueError(f"An adjacency matrix is real and square, not {graph.values.dtype} of shape {graph.shape}.")
    ends, values = {"rows": graph.rows, "columns": graph.columns}, graph.values.cpu().double()
    scaled = values * (1 - 1e-6)  # Room for rounding to single precision.
    for index in ends.values():
        degrees = values.new_zeros(graph.shape[0]).index_add(0, index.cpu(), values.abs())
        scaled = scaled / torch.where(degrees > 0, degrees, 1)[index.cpu()].sqrt()
    dtype = torch.promote_types(graph.values.dtype, torch.float32)
    for name, value in (ends | {"values": scaled.to(graph.rows.device, dtype)}).items():
        graph.register_buffer(name, value, persistent=False)
    return graph
