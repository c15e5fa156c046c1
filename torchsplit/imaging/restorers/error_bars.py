"""The factors that turn a posterior's spread into intervals of a stated coverage, as part of a model's state."""

from bisect import bisect_left
from statistics import NormalDist
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ...checks import warn_caller
from ...linear.base import Identity, LinearOperator
from ...spaces import chirp
from ..calibration import conformal_factors, images_needed

COVERAGES = (*[n / 100 for n in range(1, 100)], 0.995, 0.998, 0.999)
"""Those that are calibrated. One in between is rounded up."""
TASKS = ("denoising", "an operator", "photon counts")
SCORES = 2048
"""The pixels that are kept of each image. They are drawn at random, so the expected coverage is that of all."""
DRIFT = 0.005
"""The relative change of the weights that outdates a calibration. Rounding them to half precision is less."""


class Kind(NamedTuple):
    """A kind of problem that has a calibration of its own."""

    task: str
    is_volume: bool

    @property
    def row(self) -> int:
        """Its place in the table."""
        return 1 + TASKS.index(self.task) + len(TASKS) * self.is_volume


def kind_of(x: Tensor, operator: LinearOperator | None, *, counts: bool = False) -> Kind:
    """That of the problem whose answer is ``x``."""
    return Kind(TASKS[2 if counts else 0 if operator is None or type(operator) is Identity else 1], x.ndim == 5)


def scores_of(x: Tensor, spread: Tensor, target: Tensor, generator: torch.Generator | None) -> Tensor:
    """For some pixels of each image, the least factor on the spread that reaches the target."""
    if target.shape != x.shape:
        found = tuple(target.shape)
        raise ValueError(f"A target must have the restored image's shape, {tuple(x.shape)}, not {found}.")
    if target.is_complex() and not x.is_complex():
        raise TypeError("A target is complex, but the restored image is real.")
    error = x - target.to(x)
    if x.is_complex():
        error, spread = torch.view_as_real(error), torch.view_as_real(spread)
    scores = torch.where(error == 0, 0, error.abs() / spread).flatten(1).float().cpu()
    order = torch.randperm(scores.shape[1], generator=generator, device=generator.device if generator else "cpu").cpu()
    return scores[:, order[torch.arange(SCORES, device="cpu") % len(order)]]


class Calibration(nn.Module):
    """A table with a row for each `Kind` and a column for each coverage. An entry of 0 is not calibrated.

    Row 0 is a fingerprint of the weights that were calibrated. Until then there is no table, and nothing in the state.
    """

    table: Tensor | None

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("table", None)

    @property
    def optional_state(self) -> dict[str, Tensor]:
        """The entry that a checkpoint may have or lack, blank."""
        return {"table": torch.zeros(1 + 2 * len(TASKS), len(COVERAGES), dtype=torch.float32, device="cpu")}

    def fit(self, scores: dict[Kind, list[Tensor]], coverage: float, model: nn.Module) -> None:
        """Replace the rows of these kinds, or raise an error and change nothing."""
        if not scores:
            conformal_factors([], [coverage])
        table = self.optional_state["table"]
        if self.table is not None and self._is_for(model):
            table.copy_(self.table)
        table[0, :4] = _fingerprint(model)
        for kind, batches in scores.items():
            rows = torch.cat(batches)
            allowed = sum(images_needed(level) <= len(rows) for level in COVERAGES)
            levels = COVERAGES[: max(allowed, _column(coverage) + 1)]
            factors = [max(factor, 1e-4) for factor in conformal_factors([rows], levels)]
            table[kind.row] = table.new_tensor(factors + [0.0] * (len(COVERAGES) - len(factors)))
        self.table = table.to(next(model.parameters()).device)

    def factor(self, kind: Kind, coverage: float, model: nn.Module) -> float:
        """The factor on the spread. Volumes without a calibration of their own take that of images."""
        rows = [] if self.table is None else [self.table[k.row].tolist() for k in (kind, Kind(kind.task, False))]
        row = next((row for row in rows if row[0] > 0), None)
        if row is None or not self._is_for(model):
            cause = f"is not calibrated for {kind.task}" if row is None else "has other weights than were calibrated"
            warn_caller(
                f"This model {cause}, so the intervals are those of its Gaussian posterior, and their coverage is "
                "unknown. Call model.calibrate on pairs like your data."
            )
            return NormalDist().inv_cdf((1 + coverage) / 2)
        if not (factor := row[_column(coverage)]):
            most = max(level for level, entry in zip(COVERAGES, row, strict=True) if entry)
            raise ValueError(
                f"This model's calibration reaches a coverage of {most}. For {coverage}, call model.calibrate on at "
                f"least {images_needed(COVERAGES[_column(coverage)])} images."
            )
        return factor

    def _is_for(self, model: nn.Module) -> bool:
        assert self.table is not None
        then, now = self.table[0, :4].float().cpu(), _fingerprint(model)
        return bool(((then - now).abs() <= DRIFT * now[0]).all())

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        # The state decides whether there is a table. It is read as a whole, so it may stay on the CPU.
        self.table = self.optional_state["table"] if f"{prefix}table" in state_dict else None
        super()._load_from_state_dict(state_dict, prefix, *arguments)


def _column(coverage: float) -> int:
    if coverage > COVERAGES[-1]:
        raise ValueError(f"coverage must be at most {COVERAGES[-1]}, not {coverage}.")
    return bisect_left(COVERAGES, coverage - 1e-7)


def _fingerprint(model: nn.Module) -> Tensor:
    """The norm of the weights, and three products with fixed noise, each of which moves by about a change's norm."""
    weights = torch.cat([t.detach().flatten().float() for _, t in sorted(model.named_parameters())]).cpu()
    probes = chirp(weights.new_zeros(1, len(weights), 3))[0]
    return torch.cat([weights.norm()[None], weights @ probes])
