"""Restoring the pages of one file, as a job asks."""

import warnings
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..io.formats.page import full_scale
from ..io.picture import Picture
from ..restorers.base import Restorer
from .automatic import find_choice
from .degradations import Masked
from .end_to_end import Units, call_of, on_targets_scale, restore_blind, takes
from .job import RestoreJob
from .noise import estimate_noise
from .noise_model import NoiseModel
from .pipeline import Pipeline, measure_noise, without_repeats
from .risk import Choice
from .stabilise import filled


class Scale(NamedTuple):
    """What the samples of a file mean: their type, and the value of white."""

    dtype: np.dtype
    white: float

    @classmethod
    def of(cls, picture: Picture) -> "Scale":
        """That of a picture."""
        return cls(picture.source.samples.dtype, picture.white)


@dataclass
class RestoreReport:
    """What `restore_file` found and did.

    Attributes:
        input: The sample type and the white level of the file that was read, as ``dtype`` and ``white``.
        output: Those of the result. They differ after training on targets of another scale.
        pages: The number of pages.
        models: The names of the models that ran.
        noise: The noise that was removed from each gray or RGB image, in the input's sample values.
        notes: Choices that a user may want to overrule.
    """

    input: Scale
    output: Scale
    pages: int
    models: list[str] = field(default_factory=list)
    noise: list[NoiseModel] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


class Restoration:
    """One job at work on one file, which messages call ``name``."""

    def __init__(self, job: RestoreJob, pages: list[Picture], name: object) -> None:
        self.job, self.pages, self.name = job, pages, name
        self.report = RestoreReport(Scale.of(pages[0]), Scale.of(pages[0]), len(pages))
        self.pipeline = Pipeline(job.models, job.degradation, job.strength, job.tiling)
        self._warned: set[str] = set()

    def run(self) -> RestoreReport:
        """Replace each page by its restoration. A large stack would not fit in memory twice."""
        job, pages = self.job, self.pages
        if not any(page.planes.isfinite().any() for page in pages):
            raise ValueError("The image contains NaN or infinity, and nothing else.")
        for number in job.progress(range(len(pages))) if len(pages) > 1 else [0]:
            pages[number] = self._page(self._with_nan_declared(pages[number]))
        self.report.output = Scale.of(pages[0])
        return self.report

    def _page(self, page: Picture) -> Picture:
        degradation, missing = self.job.degradation, _missing(page)
        if missing is not None and missing.all():
            x = degradation.preview(page.planes.nan_to_num(0, 0, 0).clamp(0, 1))
        else:
            x = self._planes(page.planes, missing, page)
            if missing is not None and degradation.scale == 1:
                x = torch.where(missing, page.planes, x)
        units = self._units(page.white)
        if (units.gain, units.offset) == (1, 0):
            return page.with_planes(x)
        result = on_targets_scale(page.with_planes(x), units, self.job.models.targets)
        dtype = result.source.samples.dtype
        if dtype.kind != "f" and (result.planes * result.white > 1.02 * full_scale(dtype)).float().mean() > 0.001:
            self._warn(f"parts of the result are too bright for the training targets' type, {dtype}, and are clipped")
        return result

    def _planes(self, planes: Tensor, missing: Tensor | None, page: Picture) -> Tensor:
        known = None
        if missing is not None:
            pairs = zip(planes.split(1), missing, strict=True)
            planes = torch.cat([0 * y.nan_to_num() if m.all() else filled(y, m) if m.any() else y for y, m in pairs])
            known = ~missing[~missing.flatten(1).all(1)].any(0)
        if self.job.models.blind is not None:
            return self.end_to_end(planes, page.white, self.job.sigma)
        parts = []
        for stored in planes.split(1 if page.source.separate else 3):
            parts.append(self._image(without_repeats(stored), known, page).expand(len(stored), -1, -1))
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def _image(self, y: Tensor, measured_at: Tensor | None, page: Picture) -> Tensor:
        """One gray or RGB image."""
        job, known = self.job, self.job.degradation.known(y)
        known = measured_at if known is None else known if measured_at is None else known & measured_at
        shown = None
        if job.sigma is not None:
            shown = estimate_noise(y, mask=known)
            levels = (self._given_sigma(job.sigma, shown, page),) * len(y)
            choice = Choice(NoiseModel(levels, "correlated" if job.noise == "correlated" else "white"))
        else:
            gain, offset = (None if value is None else value / page.white for value in (job.gain, job.offset))
            choice = find_choice(self.pipeline, y, known, job.noise, gain, offset)
        self._record(choice, page.white)
        return self.pipeline.chosen(y, choice, shown)

    def _record(self, choice: Choice, white: float) -> None:
        noise, channels = choice.noise, 1 if choice.apart else len(choice.noise.levels)
        self.report.noise.append(noise.scaled(white))
        self._ran(channels)
        if choice.apart:
            self._note("its channels are not the colours of one scene, so each is restored on its own")
        if choice.gentler:
            self._note("the noise that was found may be fine detail, so less is removed; --sigma overrules that")
        sigma, model = max(noise.levels), self.job.models(channels)
        found_faint = self.job.sigma is None and sigma < model.sigma_range[0]
        if noise.kind != "shot" and not found_faint and (warning := range_warning(sigma, model)):
            self._warn(warning, "range")

    def _given_sigma(self, sigma: float, shown: float, page: Picture) -> float:
        """A given level as a share of the page's white.

        A dark 16-bit exposure looks like 12-bit data, so the white level that was found can be wrong. The noise tells.
        """
        dtype = page.source.samples.dtype
        literal = sigma * full_scale(dtype) / page.white
        if self.job.white is not None or dtype.kind == "f" or literal == sigma or not 1 / 1.4 < shown / literal < 1.4:
            return sigma
        self._note(
            f"the data stays below {page.white:.10g}, but its noise fits the given sigma with white at "
            f"{full_scale(dtype):.10g}, so it is taken that way; give --white {page.white:.10g} if that is wrong"
        )
        return literal

    def end_to_end(self, planes: Tensor, white: float, sigma: float | None) -> Tensor:
        """The result of a network that maps an image to an image, on the scale of ``planes``."""
        job, model, units = self.job, self.job.models(len(planes)), self._units(white)
        name, ours = self._ran(len(planes)), isinstance(model, Restorer)
        if not planes.isfinite().all():
            raise ValueError("contains NaN or infinity")
        if job.white is None and not ours and float(planes.abs().max()) * white > 4 * units.white:
            self._warn(f"its values lie far above the white of training, {units.white:.6g}; see --white")
        keywords: dict[str, float] = {}
        if takes(model, "sigma") and not ours:
            keywords["sigma"] = (measure_noise(planes) if sigma is None else sigma) * white / units.white
        elif sigma is not None:
            self._note(f"{name} takes no noise level, so --sigma is not used")
        if job.strength != 1:
            if not takes(model, "strength"):
                raise ValueError(f"{name} takes no --strength")
            keywords["strength"] = job.strength
        ratio = white / units.white
        return restore_blind(model, call_of(model, keywords), planes * ratio, job.tiling) / ratio

    def _units(self, white: float) -> Units:
        """Those of the model. A given white level replaces that of training."""
        units, given = self.job.models.units, self.job.white
        if units is None or self.job.models.blind is None:
            return Units(white)
        return units if given is None else Units(given, units.gain, units.offset * given / units.white)

    def _with_nan_declared(self, page: Picture) -> Picture:
        """NaN marks a missing pixel. One in the holes of a mask is to be filled, and any other stays."""
        source, degradation = page.source, self.job.degradation
        if source.samples.dtype.kind != "f" or not page.planes.isnan().any():
            return page
        if isinstance(degradation, Masked):
            filling = np.isnan(source.samples) & ~degradation.known(page.planes).numpy()[..., None]
            source = replace(source, samples=np.where(filling, 0, source.samples))
        if source.no_data is None and np.isnan(source.samples).any():
            self._note("its NaN are taken for missing pixels, and stay as they are")
            source = replace(source, no_data=np.nan)
        return Picture.from_page(source, page.white)

    def _ran(self, channels: int) -> str:
        self.job.models(channels)
        name = self.job.models.names[channels]
        self.report.models = sorted({*self.report.models, name})
        return name

    def _note(self, text: str) -> None:
        if text not in self.report.notes:
            self.report.notes.append(text)

    def _warn(self, text: str, topic: str | None = None) -> None:
        """Once a file for each topic."""
        if (topic or text) not in self._warned:
            self._warned.add(topic or text)
            warnings.warn(f"{self.name}: {text}", stacklevel=2)


def range_warning(sigma: float, model: Restorer) -> str | None:
    """What to say about a level that the model is not trained for. Zero, for clean data, is in order."""
    low, high = model.sigma_range
    if sigma == 0 or low * (1 - 1e-6) <= sigma <= high * (1 + 1e-6):
        return None
    level, trained = 255 * sigma, f"the trained range of {255 * low:.3g}/255 to {255 * high:.3g}/255"
    if sigma > high:
        return f"sigma {level:.3g}/255 is above {trained}, so the result may be poor"
    advice = f". The scale of --sigma is 0 to 255: for {level:g} on a scale of 0 to 1, give {255 * level:.3g}"
    return f"sigma {level:.3g}/255 is below {trained}" + advice * (level < 1)


def _missing(page: Picture) -> Tensor | None:
    """The samples that mean nothing: those with the no-data value, and those under full transparency."""
    source, missing = page.source, page.source.missing()
    if source.alpha is not None and 0 < (source.alpha == 0).mean() < 1:
        missing = np.broadcast_to(source.alpha == 0, source.samples.shape) | (False if missing is None else missing)
    return None if missing is None else torch.from_numpy(missing.transpose(2, 0, 1).copy())
