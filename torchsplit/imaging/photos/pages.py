"""Restoring the pages of one file, as a job asks."""

import warnings
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..io.formats.page import full_scale, volumes_of
from ..io.picture import Picture
from ..restorers.base import Restorer
from ..restorers.readings import as_picture
from .automatic import find_choice
from .degradations import Blurred, Masked
from .end_to_end import Units, call_of, on_targets_scale, restore_blind, takes
from .estimate import Estimate
from .hot_pixels import mend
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
        spacings: For each volume, the distances between its planes, rows and columns that were used.
        poisson: Whether few photons were found, and deblurred by their true likelihood.
    """

    input: Scale
    output: Scale
    pages: int
    models: list[str] = field(default_factory=list)
    noise: list[NoiseModel] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    spacings: list[tuple[float, ...]] = field(default_factory=list)
    poisson: bool = False


class Restoration:
    """One job at work on one file, which messages call ``name``.

    Attributes:
        widths: The half-widths of the error bars, by the number of their page, if they are asked for.
    """

    def __init__(self, job: RestoreJob, pages: list[Picture], name: object, with_bars: bool = False) -> None:
        self.job, self.pages, self.name, self.widths = job, pages, name, dict[int, Tensor]()
        self.report = RestoreReport(Scale.of(pages[0]), Scale.of(pages[0]), len(pages))
        coverage = job.coverage if with_bars else None
        self.pipeline = Pipeline(job.models, job.degradation, job.strength, job.tiling, coverage)
        self._warned: set[str] = set()

    def run(self) -> RestoreReport:
        """Replace each page by its restoration. A large stack would not fit in memory twice."""
        job, pages = self.job, self.pages
        if not any(page.planes.isfinite().any() for page in pages):
            raise ValueError("The image contains NaN or infinity, and nothing else.")
        groups = volumes_of([page.source for page in pages]) if job.volume else [[n] for n in range(len(pages))]
        units = self._units(pages[0].white).of_pages([page.source for page in pages])
        for index in job.progress(range(len(groups))) if len(groups) > 1 else [0]:
            group = [self._with_nan_declared(pages[number]) for number in groups[index]]
            x, width = self._volume(group) if job.volume else self._page(group[0])
            for depth, (number, page) in enumerate(zip(groups[index], group, strict=True)):
                pages[number] = self._as_written(page, x[:, depth] if job.volume else x, units[number])
                if width is not None:
                    self.widths[number] = width[:, depth] if job.volume else width
        self.report.output = Scale.of(pages[0])
        return self.report

    def _page(self, page: Picture) -> Estimate:
        return self._around_missing(page.planes, _missing(page), page)

    def _volume(self, pages: list[Picture]) -> Estimate:
        """The planes of one volume, as ``(C, D, H, W)``."""
        if len(pages) == 1:
            raise ValueError("is not a volume: it has one plane. Leave out --volume")
        if len({(page.planes.shape, page.white) for page in pages}) > 1:
            raise ValueError("is not a volume: its pages differ in size or in type. Leave out --volume")
        planes, masks = torch.stack([page.planes for page in pages], 1), [_missing(page) for page in pages]
        self.report.spacings.append(spacing := self._spacing(pages[0]))
        self.pipeline = replace(self.pipeline, tiling=self.job.tiling_of(planes.shape[1:]), spacing=spacing)
        none = torch.zeros_like(pages[0].planes, dtype=torch.bool)
        missing = torch.stack([none if mask is None else mask for mask in masks], 1)
        return self._around_missing(planes, missing if missing.any() else None, pages[0])

    def _spacing(self, page: Picture) -> tuple[float, ...]:
        found, kernel = page.source.spacing, self.job.kernel_spacing
        if self.job.spacing is not None:
            return tuple(self.job.spacing)
        if found is None or found.planes is None:
            self._note("it gives no distance between its planes, so its voxels are taken for cubes; see --spacing")
            return 1.0, 1.0, 1.0
        own = found.planes, found.rows, found.columns
        if kernel and kernel.planes and kernel.in_millimetres and found.in_millimetres:
            other = kernel.planes, kernel.rows, kernel.columns
            if not np.allclose(own, other, rtol=0.05, atol=0):
                sizes = (" × ".join(f"{step:.3g}" for step in steps) for steps in (own, other))
                self._warn("its voxels are {} mm, but the kernel's are {} mm; resample the kernel".format(*sizes))
        return own

    def _around_missing(self, planes: Tensor, missing: Tensor | None, page: Picture) -> Estimate:
        """Missing pixels stay as they are, and have no error bar."""
        if missing is None:
            return self._planes(planes, None, page)
        if missing.all():
            x, width = self.pipeline.unchanged(self.job.degradation.preview(planes.nan_to_num(0, 0, 0).clamp(0, 1)))
        else:
            x, width = self._planes(planes, missing, page)
        if (scale := self.job.degradation.scale) == 1:
            x = torch.where(missing, planes, x)
        if width is not None:
            width = width.masked_fill(missing.repeat_interleave(scale, -1).repeat_interleave(scale, -2), torch.nan)
        return Estimate(x, width)

    def _as_written(self, page: Picture, x: Tensor, units: Units) -> Picture:
        job, dtype = self.job, page.source.samples.dtype
        measured = job.volume or any(noise.kind == "shot" for noise in self.report.noise)
        if isinstance(job.degradation, Blurred) and measured:
            # Deblurring gathers the light of a point, which may then be far brighter than anything in the input.
            if dtype.kind != "f" and (x * page.white > 1.1 * full_scale(dtype)).any():
                self._warn(f"parts of the result are too bright for {dtype}, and are clipped; give a file of floats")
            return replace(page, planes=x, capped=False)
        if (units.gain, units.offset) == (1, 0):
            return page.with_planes(x)
        result = on_targets_scale(page.with_planes(x), units, self.job.models.targets)
        dtype = result.source.samples.dtype
        if dtype.kind != "f" and (result.planes * result.white > 1.02 * full_scale(dtype)).float().mean() > 0.001:
            self._warn(f"parts of the result are too bright for the training targets' type, {dtype}, and are clipped")
        return result

    def _planes(self, planes: Tensor, missing: Tensor | None, page: Picture) -> Estimate:
        known = None
        if missing is not None:
            pairs = zip(planes.split(1), missing, strict=True)
            planes = torch.cat([0 * y.nan_to_num() if m.all() else filled(y, m) if m.any() else y for y, m in pairs])
            known = ~missing[~missing.flatten(1).all(1)].any(0)
        if self.job.models.blind is not None:
            return Estimate(self.end_to_end(planes, page.white, self.job.sigma))
        parts = []
        for stored in planes.split(1 if page.source.separate else 3):
            # Only the gray models take volumes.
            images = without_repeats(stored).split(1 if self.job.volume else 3)
            parts.append(Estimate.joined(self._image(y, known, page) for y in images).repeated(len(stored)))
        return Estimate.joined(parts)

    def _image(self, whole: Tensor, measured_at: Tensor | None, page: Picture) -> Estimate:
        """One gray or RGB image, or one gray volume."""
        job, known = self.job, self.job.degradation.known(whole)
        known = measured_at if known is None else known if measured_at is None else known & measured_at
        y = whole
        if job.volume:  # The noise is found in some of its planes, laid out as one image.
            y, known = _flat(whole)[None], None if known is None else _flat(known[None])
        shown = None
        if job.sigma is not None:
            shown = estimate_noise(y, mask=known)
            levels = (self._given_sigma(job.sigma, shown, page),) * len(y)
            choice = Choice(NoiseModel(levels, "correlated" if job.noise == "correlated" else "white"))
        else:
            gain, offset = (None if value is None else value / page.white for value in (job.gain, job.offset))
            choice = find_choice(self.pipeline, y, known, job.noise, gain, offset)
        self._record(choice, page.white)
        self.report.poisson |= self.pipeline.counts_photons(whole, choice)
        return self.pipeline.chosen(whole, choice, shown)

    def _record(self, choice: Choice, white: float) -> None:
        noise, channels = choice.noise, 1 if choice.apart else len(choice.noise.levels)
        self.report.noise.append(noise.scaled(white))
        self._ran(channels)
        if choice.apart:
            self._note("its channels are not the colours of one scene, so each is restored on its own")
        if choice.gentler:
            self._note("some of the estimated noise may be fine detail, so it is kept; to remove more, give --sigma")
        if noise.kind == "correlated" and self.pipeline.coverage is not None:
            self._warn("its noise is correlated, and the error bars are not calibrated for that")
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
        ratio = white / units.white
        y = planes * ratio
        if job.models.units is not None and mend(y[None]):
            self._warn("single pixels far above the white of training are taken for hot, and replaced; see --white")
        if job.white is None and not ours and float(y.abs().max()) > 4:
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
        return restore_blind(model, call_of(model, keywords), y, job.tiling) / ratio

    def _units(self, white: float) -> Units:
        """Those of the model. A given white level replaces that of training."""
        units, given = self.job.models.units, self.job.white
        if units is None or self.job.models.blind is None:
            return Units(white)
        if given is None:
            return units
        return Units(given, units.gain, (np.array(units.offset) * given / units.white).tolist())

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


def _flat(volume: Tensor) -> Tensor:
    picture = as_picture(volume)
    return volume.flatten(0, -2) if picture is None else picture


def _missing(page: Picture) -> Tensor | None:
    """The samples that mean nothing: those with the no-data value, and those under full transparency."""
    source, missing = page.source, page.source.missing()
    if source.alpha is not None and 0 < (source.alpha == 0).mean() < 1:
        missing = np.broadcast_to(source.alpha == 0, source.samples.shape) | (False if missing is None else missing)
    return None if missing is None else torch.from_numpy(missing.transpose(2, 0, 1).copy())
