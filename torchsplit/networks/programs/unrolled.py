"""A fixed number of the program solver's iterations, with learnable steps and a learned start."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ...checks import is_concrete, require, require_count
from ...component import call_user
from ...default_device import cpu_by_default
from ...iterations.core.ranges import MARGIN, REACH
from ...learned.arguments import bounded
from ...linear.portable import for_onnx, inverse_of
from ...operators.closed_forms.held_matrix import is_monotone
from ...operators.closed_forms.spectral import SemidefiniteCone
from ...precision import full_precision, full_precision_backward, widest
from ...spaces import ratio, root
from ..certificates.report import Certificate, claim, plain, stated
from ..solver import Solution
from .elimination import Elimination, eliminate
from .entries import moved
from .equilibrated_admm import RELAXATION
from .layer import Data, Template
from .program import EQUALITY
from .scaling import equilibration, inverse, pooled
from .sets import Sets
from .systems import DAMPING, Dense, times

GAIN = 10.0
"""The factor on the parameters of the steps, so that they learn at the rate that suits the start's weights."""
FAR = 1e30
"""An open bound. Infinity would give the scales of the rows a gradient of NaN."""
MOST_ENTRIES = 2**24


class Layout(NamedTuple):
    """The solutions of the eliminated equations ``A[gone]·x = b`` are ``inverse·b + basis·u``."""

    gone: Tensor
    kept: Tensor
    basis: Tensor
    inverse: Tensor
    columns: Tensor
    weights: Tensor
    rows_gone: list[int]


class Pass:
    """One call's iteration: ADMM on ``u`` and on the kept rows, which are scaled to unit length."""

    def __init__(self, data: Data, layout: Layout, log_steps: Tensor, like: Tensor) -> None:
        self.data, self.dtype, (P, q, A, low, high, cones) = data, like.dtype, data
        assert isinstance(P, Tensor) and isinstance(A, Tensor)
        self.gone, self.kept, self.basis, self.inverse, columns, weights = (moved(t, q) for t in layout[:6])
        self.P, self.A = (P.to(q) + P.to(q).mT) / 2, A.to(q).index_select(-2, self.kept)
        self.origin = low.index_select(1, self.gone) @ self.inverse.mT if layout.rows_gone else torch.zeros_like(q)
        (boxed, _), *others = data.groups if data.groups[0][1] == 1 else [(0, 1), *data.groups]
        groups = [(boxed - len(layout.rows_gone), 1), *others]
        P, A, q = (
            self.basis.mT @ self.P @ self.basis,
            self.A @ self.basis,
            (q + times(self.origin, self.P)) @ self.basis,
        )
        # The small terms keep a row or a cost that the equations fix from being blown up to its rounding.
        squares = A.square().sum(-1) + 1e-4 * (self.A * columns).square().sum(-1)
        self.rows = inverse(pooled(squares.reshape(-1, A.shape[-2]), groups)).sqrt()
        curvature = _diagonal(P).mean(-1, True) + 1e-6 * (_diagonal(self.P) * columns.square()).mean(-1, True)
        A, shift = A * (self.rows[0] if A.ndim == 2 else self.rows)[..., None], times(self.origin, self.A.mT)

        placed = zip(accumulate([block.size for block in cones], initial=boxed), cones, strict=False)
        in_box = torch.arange(low.shape[1], device=low.device) < boxed
        sets = Sets(
            torch.where(in_box, low, -FAR).clamp_min(-FAR),
            high.clamp_max(FAR),
            torch.where(in_box, 0, low),
            tuple(placed),
        )
        sets = sets.without(layout.rows_gone, self.kept)
        sides = torch.cat(
            [
                torch.where(t.abs() < FAR / 2, self.rows * (t - shift), 0)
                for t in [*sets[:2], *[sets.apex] * bool(cones)]
            ],
            1,
        )
        self.sets = sets.map(lambda t: (self.rows * (t - shift)).to(self.dtype))

        # As in the solver, the step starts at 1/‖P‖, or without P at the size of the bounds over that of the slope.
        balance = ratio(_size(sides), _size(q))
        unit = torch.where(curvature > 0, inverse(curvature), torch.where(balance > 0, balance, 1))
        self.unit = torch.where(_size(sides) > 0, _size(sides), unit * _size(q))
        self.steps = pooled(log_steps.to(q).index_select(1, self.kept), groups, torch.mean).exp() / weights.square()
        P, q, self.cost = P * inverse(curvature)[..., None], unit * q, unit
        pulled = A / self.steps.reshape(len(self.steps), *[1] * (max(P.ndim, A.ndim) - 2), -1, 1)
        identity = torch.eye(P.shape[-1], dtype=P.dtype, device=P.device)
        solves = inverse_of(P + A.mT @ pulled + DAMPING * identity)
        self.even = Dense(P.to(self.dtype), A.to(self.dtype)), q.to(self.dtype)
        bases = -(q @ solves if solves.ndim == 3 else (q[:, None] @ solves).squeeze(2))
        changes = self.steps / torch.cat([self.steps[:1], self.steps[:-1]])
        tables = pulled @ solves, DAMPING * solves, bases, changes, self.steps
        self.layers = list(zip(*[t.to(self.dtype).unbind() for t in tables], strict=True))

    def iterates(self, s: Tensor, relaxations: Tensor, depth: int) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """``u``, a point ``z`` of the sets and its multipliers, in each iteration. The state is ``s = z + steps·y``."""
        last = None
        for n in range(depth):
            of_rows, of_last, base, change, steps = self.layers[k := min(n, len(self.layers) - 1)]
            z = self.sets.project(s)
            push = change * (s - z) if n == k else s - z  # The multipliers carry over to the new steps.
            u = base + times(z - push, of_rows)
            u = u if last is None else u + times(last, of_last)
            yield u, z, push / steps
            s = z + push + relaxations[k] * (self.even[0].image(u) - z)
            last = u if last is None else last + relaxations[k] * (u - last)

    def point(self, u: Tensor, z: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """``x`` and the multipliers of all rows, in the given units."""
        x, y = self.origin + u.to(self.origin) @ self.basis.mT, y * self.rows / self.cost
        full = torch.zeros_like(self.data.low).scatter(1, self.kept.expand_as(y), y)
        if self.gone.numel():
            rest = -(times(x, self.P) + self.data.q + times(y, self.A)) @ self.inverse
            full = full.scatter(1, self.gone.expand_as(rest), rest)
        return x, full

    def error(self, u: Tensor, z: Tensor, y: Tensor) -> Tensor:
        """The shifts of the cost's slope and of the sets that make this iterate exact, relative to their terms."""
        matrices, q = self.even
        conditions = (matrices.image(u), -z), (times(u, matrices.P), q, matrices.back(y))
        shares = [
            ratio(_size(sum(terms[1:], terms[0])), sum(map(_size, terms[1:]), _size(terms[0]))) for terms in conditions
        ]
        return root(shares[0].square() + shares[1].square())[:, 0]


class UnrolledProgram(nn.Module):
    """What ``unrolled`` of a `QuadraticProgram` or a `CvxpyLayer` returns. It takes the arguments of that layer.

    It is ADMM, in which each iteration has a learnable relaxation, and a learnable step for each row or cone. Past its
    depth it goes on with the mean of its steps, and converges to a solution of the layer's own problem, for any weights
    and any start. Equations whose coefficients are constant are eliminated, so the output meets them at any depth. It
    meets other constraints only in the limit.
    """

    equations: Tensor

    def __init__(
        self, layer: Any, depth: int, start: nn.Module | None, features: int, equations: Tensor | None
    ) -> None:
        super().__init__()
        require_count("depth", depth)
        m, n = layer._shape
        if (m + n) * n > MOST_ENTRIES:
            raise ValueError(
                f"An unrolled program is dense, and this one is too large: it has {n} unknowns and {m} rows."
            )
        if equations is not None and not (
            isinstance(equations, Tensor) and (equations.dtype, equations.shape) == (torch.bool, (m,))
        ):
            raise ValueError(f"equations must be a Boolean tensor of shape ({m},), with an entry for each row of A.")
        self.layer, self.depth, self.start = layer, depth, start
        # A step's logarithm is a sum of parts, so that what suits a row or an iteration is learned as one number.
        self.steps = nn.ParameterList([torch.zeros(shape) for shape in ((depth, 1), (1, m), (depth, m))])
        self.relaxations = nn.Parameter(torch.zeros(depth))
        self.head = None if start is None else _head(start, features, m)
        # −1 stands for not yet known.
        self.register_buffer("equations", torch.full((m,), -1) if equations is None else equations.long())
        self._known: tuple[list[Tensor], Layout] | None = None
        self._refresh()
        self.register_load_state_dict_post_hook(_refresh)

    def forward(
        self, *values: Any, depth: int | None = None, tol: float | None = None, with_error: bool = False, **named: Any
    ) -> Any:
        """The layer's ``x``, or its tuple of variables, after the last iteration.

        Args:
            *values: the layer's arguments.
            depth: in place of the network's. It may be greater.
            tol: go on to this tolerance, as `solve` does.
            with_error: return a pair, whose second half is each sample's backward error. Unlike the one of a verdict,
                it compares norms, so that it can serve as a loss. With ``tol`` it is the verdict's.
            **named: ``q``, ``low`` or ``high``, for a quadratic program.
        """
        values = self.layer._in_order(*values, **named)
        if tol is not None:
            solution = self.solve(*values, depth=depth, tol=tol)
            output: Any = solution.x if isinstance(solution.x, Tensor) else tuple(solution.x)
            return (output, solution.backward_error) if with_error else output
        work, (*_, last), like = self._run(values, depth)
        with full_precision(like.device):
            output = self._output(values, work, last, like)
            return (output, work.error(*last)) if with_error else output

    def iterates(self, *values: Any, depth: int | None = None, **named: Any) -> list[Any]:
        """The output after each iteration."""
        values = self.layer._in_order(*values, **named)
        work, iterates, like = self._run(values, depth, every=True)
        with full_precision(like.device):
            return [self._output(values, work, iterate, like) for iterate in iterates]

    def solve(self, *values: Any, depth: int | None = None, **options: Any) -> Solution:
        """Hand the last iterate to the layer's solver, with ``options`` such as ``tol``, for a `Solution`.

        The network's iterations are counted. The gradient is that of the exact solution, so the weights get none.
        """
        values = self.layer._in_order(
            *values, **{key: options.pop(key) for key in ("q", "low", "high") if key in options}
        )
        with torch.no_grad():
            work, (last,), _ = self._run(values, depth)
            start = work.point(*last)
            sound = (start[0].isfinite().all(1) & start[1].isfinite().all(1))[:, None]
        solution = self.layer._solve(*values, warm_start=[torch.where(sound, t, 0) for t in start], **options)
        return replace(solution, iterations=solution.iterations + (depth or self.depth))

    def _run(self, values: Any, depth: int | None, every: bool = False) -> tuple[Pass, list[Any], Tensor]:
        require_count("depth", depth := self.depth if depth is None else depth)
        like = self.layer._like(values)
        if like.device != self.relaxations.device:
            raise ValueError(
                f"The network is on {self.relaxations.device}, but its input is on {like.device}. Use .to(device)."
            )
        single = like.to(torch.promote_types(like.dtype, torch.float32))
        with full_precision(like.device):
            data = self.layer._data(values, like.device, widest(like.device))
            if for_onnx() and any(type(cones.operator) is SemidefiniteCone for cones in data.cones):
                raise RuntimeError("A program with a semidefinite cone cannot be exported: ONNX has no eigenvalues.")
            if not torch.compiler.is_exporting():
                P = data.P.float() if self.layer._precision(values) == torch.float32 else data.P
                require(is_monotone(P), "P is not positive semidefinite, so the problem is not convex.")
            logs, relaxations = self._schedule(depth)
            work = Pass(data, self._layout(data), logs, single)
            s = torch.zeros_like(work.sets.low)
            if self.start is not None and self.head is not None:
                features = call_user(self.start, self.layer._features(values, data).to(single.dtype))
                s = work.unit.to(s) * call_user(self.head, features).index_select(1, work.kept).to(s)
            iterates: list[Any] = []
            for iterate in work.iterates(s, relaxations.to(s), depth):
                iterates = [*iterates, iterate] if every else [iterate]
        return work, iterates, like

    def _output(self, values: Any, work: Pass, iterate: Any, like: Tensor) -> Any:
        outputs = [t.to(like.dtype) for t in self.layer._outputs(values, *work.point(*iterate))]
        for t in outputs:
            full_precision_backward(t)
        return tuple(outputs) if self.layer._gives_tuple else outputs[0]

    def _schedule(self, depth: int) -> tuple[Tensor, Tensor]:
        """The steps' logarithms and the relaxations of each distinct iteration. They are in range for any weights."""
        of_layers, of_rows, own = self.steps
        logs, raw = GAIN * (of_layers + of_rows) + own, GAIN * self.relaxations
        if depth > self.depth:  # The last iterations learn steps that suit an ending, and not a long run.
            logs, raw = (
                torch.cat([logs, bounded(logs, REACH).mean(0, True)]),
                torch.cat([raw, 0 * raw[:1].nan_to_num()]),
            )
        cap = 2 * (1 - MARGIN)
        return bounded(logs[:depth], REACH), cap / (
            1 + (cap / RELAXATION - 1) * torch.exp(-bounded(raw[:depth], REACH))
        )

    def _layout(self, data: Data) -> Layout:
        if is_concrete(self.equations) and is_concrete(data.low):
            if (self.equations < 0).any():
                self.equations.copy_((data.low == data.high).all(0))
            self._refresh()
        if self._known is None:
            raise RuntimeError("The network does not know its equations yet. Call it once, or give equations=.")
        require(
            (data.low == data.high) | (self.equations <= 0),
            "A row that the network takes for an equation has unequal bounds. Unless unrolled() is given equations=, "
            "it takes the rows whose bounds were equal throughout its first call.",
        )
        return self._known[1]

    @torch.inference_mode(False)
    @torch.no_grad()
    @cpu_by_default()
    def _refresh(self) -> None:
        """Work out the layout again, if the constants that it comes from have other values."""
        template, equations = self.layer._template(), self.equations.cpu().clone()
        sources = [equations, template.P, template.A, template.steady]
        if (equations < 0).any():
            self._known = None
        elif self._known is None or not all(map(torch.equal, self._known[0], sources)):
            self._known = [t.clone() for t in sources], _layout(template, equations > 0)

    def _certificate(
        self, *values: Any, depth: int | None = None, tol: float | None = None, with_error: bool = False, **named: Any
    ) -> Certificate:
        work, (last,), _ = self._run(self.layer._in_order(*values, **named), depth)
        error, relaxations = work.error(*last), self._schedule(self.depth + 1)[1]
        finite = all(t.isfinite().all() for t in last)
        always = "for every value of the weights"
        hypotheses = [
            claim("P is positive semidefinite to within its rounding, and the sets are closed and convex", "proved"),
            claim(f"Each step is positive and finite {always}, and the same within a cone", "proved"),
            claim(f"Each relaxation is in range {always}", "proved", relaxations, name="relaxation", limit=2.0),
            claim("The start and the iterates are finite", "proved" if finite else "unknown"),
        ]
        texts = {
            "convergence": "Run on past its depth, the network converges to a solution, if one with multipliers exists",
        }
        if count := work.gone.numel():
            texts["equations"] = f"The output meets {count} of the program's equations exactly"
        conclusions = [claim(text, "proved", name=name) for name, text in texts.items() if finite]
        conclusions.append(
            claim("The last iterate's backward error, by norms", "measured", error, name="backward_error")
        )
        notes = [
            f"The output is iterate {depth or self.depth}, not a solution, and may violate the other constraints."
            if tol is None
            else "With tol, the output is the solver's. net.solve(...) gives its verdict.",
            "The start is free: nothing bounds how far it is from a solution, or the network's gain.",
            "These statements are about exact arithmetic.",
        ]
        return stated(
            f"Unrolled {type(self.layer).__name__}",
            covers="limit",
            summary="This output's error has no proved bound: the theorem is about the limit. For a verdict, give tol.",
            method="ADMM",
            problem="min ½xᵀPx + qᵀx with Ax in a product of boxes and cones",
            theorem="Combettes 2024, Remark 6.9 and Theorem 6.2",
            hypotheses=hypotheses,
            conclusions=conclusions,
            residual=plain(error),
            margins={"relaxation": float(1 - relaxations.max() / 2)},
            notes=notes,
        )


def _refresh(net: UnrolledProgram, _: Any) -> None:
    net._refresh()


def _layout(template: Template, equations: Tensor) -> Layout:
    P, A, steady, groups, is_constant = template
    columns, rows = torch.ones_like(A[:1]), inverse(A.abs().amax(1))[None]
    if is_constant:
        columns, rows = equilibration(Dense(P, A), groups)
    found: Any = (equations & steady)[None]
    while isinstance(found, Tensor):
        found = eliminate(Dense(P, rows.T * A * columns), found[0])
    if found is None:
        every, identity = torch.arange(len(A), device="cpu"), torch.eye(len(P), dtype=P.dtype, device="cpu")
        found = Elimination(every[:0], every, identity, identity[:, :0], Dense(P, A))
    gone, kept, basis, back, _ = found
    weights = torch.where(equations[kept], EQUALITY, 1.0).to(A)
    return Layout(gone, kept, columns.T * basis, columns.T * back * rows[:, gone], columns[0], weights, gone.tolist())


def _head(start: Any, features: int, rows: int) -> nn.Linear:
    """A last layer from whatever ``start`` gives to the rows. It begins at zero, which is the cold start."""
    if not isinstance(start, nn.Module):
        raise TypeError(f"start must be an nn.Module, not a {type(start).__name__}.")
    like, modes = next(start.parameters(), torch.empty(0)), [(part, part.training) for part in start.modules()]
    needs = f"start must map a tensor of shape (batch, {features}), the call's data side by side, to (batch, features)"
    try:
        with torch.no_grad():
            output = start.eval()(torch.zeros(2, features, dtype=like.dtype, device=like.device))
    except (RuntimeError, TypeError) as error:
        raise ValueError(f"{needs}, but it failed: {error}") from error
    finally:
        for part, training in modes:
            part.training = training
    if not isinstance(output, Tensor) or output.ndim != 2:
        raise ValueError(f"{needs}, but it gave {getattr(output, 'shape', type(output).__name__)}.")
    head = nn.Linear(output.shape[1], rows, dtype=output.dtype, device=output.device)
    for weight in head.parameters():
        nn.init.zeros_(weight)
    return head


def _diagonal(M: Tensor) -> Tensor:
    return (M * torch.eye(M.shape[-1], dtype=M.dtype, device=M.device)).sum(-1)


def _size(v: Tensor) -> Tensor:
    return root(v.square().mean(1, keepdim=True))
