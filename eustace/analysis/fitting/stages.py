"""One round of the fit: a stage for each kind of sample."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from eustace.analysis.assembly import build_meshes, build_solver, build_system
from eustace.analysis.background import background_of
from eustace.analysis.config import HARMONIC_DAYS, Config
from eustace.analysis.fitting.freedom import can_stretch, free_setting
from eustace.analysis.fitting.likelihood import SHAPE, Likelihood, Sample
from eustace.analysis.fitting.optimiser import maximise
from eustace.analysis.fitting.parameters import Key, Parameters, setting
from eustace.analysis.fitting.persistence import fit_persistence
from eustace.analysis.fitting.platforms import moving_offset_sizes
from eustace.analysis.fitting.result import Fitted
from eustace.analysis.fitting.samples import NUISANCE, Window
from eustace.analysis.screening import screen
from eustace.arrays import spread_out
from eustace.model.background import Background
from eustace.model.component import Term
from eustace.model.dates import YEAR_DAYS, Span
from eustace.model.meshes import Meshes
from eustace.model.network import table_name
from eustace.model.settings import LargeScaleSettings
from eustace.model.sites import Rows
from eustace.model.surface import Surface
from eustace.observations.store.days import Store
from eustace.runtime.ranks import Ranks

SHARE_LEVEL = 4
SOURCE_CONSTANTS = {"source_offset_sd_k", "daily_offset_sd_k"}


class Fitter:
    def __init__(self, start: Config, store: Store, spans: Sequence[Span], ranks: Ranks) -> None:
        self.fitted, self._start, self._store, self._spans, self._ranks = Fitted(start), start, store, spans, ranks
        self._full_meshes, self._solver = build_meshes(start), build_solver(start, ranks)
        self._background = background_of(start)

    def fit(self, *, rough: bool) -> None:
        level = min(self._start.level, self._start.fitting.level)
        self._rough = rough
        self._meshes = self._full_meshes if self._full_meshes.is_custom else Meshes(max(level - rough, min(level, 4)))
        windows, config = list(map(self._window, self._spans)), self.fitted.config
        count = -(-config.fitting.days // len(windows))
        days = [each.day_sample(number) for each in windows for number in spread_out(each.channel.observed_days, count)]
        means = [sample for each in windows for sample in each.mean_samples()]
        self._near = self._meshes.near(np.concatenate([sample.rows.places.points for sample in (*days, *means)]))
        daily: dict[Key, Term] = {("daily", term.name): term for term in windows[0].channel.terms if term.is_daily}
        self._stage("the daily fields", days, [key for key in daily if key[1] in config.daily], "noise_sd_k", daily)

        constant: list[Key] = [("climatology", "fields", name) for name in config.climatology.fields]
        if self._background:
            # A mean's departure from the background is then mostly the anomaly of its own months.
            constant += [
                ("large_scale", name) for name, each in config.large_scale.items() if _is_monthly(each, windows[0])
            ]
        self._stage("the climatology", means, constant, "offset_sd_k")
        if rough:
            return
        harmonics, months, length = [], [], np.ptp(windows[0].days) + 1
        if config.climatology.harmonics:
            harmonics = list(windows[0].seasonal_samples())
            months = list(windows[0].anomaly_samples(6)) if length > HARMONIC_DAYS[1] else []
        self._stage(
            "the seasonal cycle",
            harmonics,
            [("climatology", "seasonal", name) for name in config.climatology.seasonal],
            "seasonal_offset_sd_k",
        )
        # Over a window, a slower field than the window is long cannot be told from the climatology.
        quick = [name for name, each in config.large_scale.items() if max(each.range_days, each.step_days) < length]
        keys: list[Key] = [("large_scale", name) for name in quick if config.large_scale[name].model != "diffusion"]
        self._stage("the large-scale fields", months, keys, NUISANCE[-1])
        fit_persistence(self.fitted, windows, self._ranks)
        self._finish(windows)

    def _window(self, span: Span) -> Window:
        solver = self.fitted.config.solver
        coarse = {
            "solver": solver.model_copy(update={"coarse_level": None if self._meshes.is_custom else 5 - self._rough})
        }
        config = self.fitted.config.model_copy(update=coarse)
        channel = build_system(config, self._meshes, self._store, span, self._background).channels[0]
        return Window(config, *screen(channel, channel.slow.mean, self._solver))

    def _stage(
        self,
        label: str,
        samples: Sequence[Sample],
        keys: Iterable[Key],
        white: str,
        terms: Mapping[Key, Term] | None = None,
    ) -> None:
        """Fit the fields at `keys` and the white noise called `white`, with the samples' other terms held."""
        config = self.fitted.config
        keys = [key for key in keys if setting(config, key).is_on]
        # The search is scaled for a first field that holds the finest detail.
        keys.sort(key=lambda key: (setting(config, key).times != "one", setting(self._start, key).range_km.value))
        if not samples or not (keys or white == "offset_sd_k"):
            return
        terms = {
            key: term.on(self._near.level(self._meshes.level_of(term.field.mesh)))
            for key, term in (terms or self._terms(keys)).items()
            if term.field
        }
        samples = [replace(each, rows=Rows.locate(each.rows.observations, self._near.main)) for each in samples]
        whites = sorted({key for sample in samples for key in sample.white})
        start, centre = ({key: _value(each, key) for key in _keys(keys, whites)} for each in (config, self._start))
        whites = [key for key in whites if key[-1] == white and start[key].value]
        seasonal = np.ptp([sample.season for sample in samples]) > 1
        free = [free_setting(self._start, key, seasonal=seasonal) for key in _keys(keys, whites)]
        free = [each for each in free if not each.is_number or can_stretch(config, each.key[:-1])]
        if not free:
            return
        likelihood = Likelihood(terms, samples, Parameters(free, start, centre))
        optimum = maximise(likelihood, self._ranks, label, rough=self._rough)
        self.fitted.update({each.key: optimum.values[each.key] for each in free})
        if not self._rough:
            self.fitted.converged &= optimum.converged
            reported = [name for name in optimum.standard_errors if not name.startswith(".".join(NUISANCE))]
            self.fitted.standard_errors |= {name: optimum.standard_errors[name] for name in reported}
            self.fitted.undetermined += [name for name in optimum.undetermined if name in reported]

    def _terms(self, keys: Sequence[Key]) -> dict[Key, Term]:
        """The free fields, and what a sum of days holds of the local field, which is little, on a coarse mesh.

        The other daily fields' shares matter only beside a large-scale field.
        """
        config = self.fitted.config
        fields = {key: setting(config, key) for key in keys}
        for name, daily in config.daily.items():
            if name == "local" or (daily.is_on and any(key[0] == "large_scale" for key in keys)):
                level = SHARE_LEVEL if daily.level is None else min(daily.level, SHARE_LEVEL)
                fields["daily", name] = daily.model_copy(update={"level": level})
        scales: dict[Key, Background | None] = {("climatology", "fields", "background"): self._background}
        return {
            key: Term(key[-1], replace(settings.field(self._meshes), scale=scales.get(key)))
            for key, settings in fields.items()
        }

    def _finish(self, windows: Sequence[Window]) -> None:
        """Fit the offsets of moving platforms, and name what no stage reached."""
        fitted = self.fitted
        for key, (size, error) in moving_offset_sizes(windows[0], self._solver).items():
            fitted.update({key: Surface(value=size)})
            fitted.standard_errors[".".join(key)] = error
        used = [(key, "sd_k") for key, _ in fields_in_use(fitted.config)]
        for source in self._store.sources:
            settings = fitted.config.sources[name := table_name(fitted.config.sources, source)]
            sizes = {"offset_sd_k": settings.offset_sd_k.value, **settings.model_dump(include=SOURCE_CONSTANTS)}
            sizes["seasonal_offset_sd_k"] = fitted.config.climatology.harmonics and settings.seasonal_offset_sd_k.value
            sizes["bias_field"] = settings.bias_field and settings.bias_field.is_on
            used += [(("sources", name), size) for size, value in sizes.items() if value]
        missed = [".".join((*key, name)) for key, name in used]
        fitted.undetermined += [name for name in dict.fromkeys(missed) if name not in fitted.standard_errors]


def _is_monthly(field: LargeScaleSettings, window: Window) -> bool:
    """Whether a large-scale field lasts through the window, yet changes from one year to the next."""
    return field.model != "diffusion" and len(window.channel.span.days) < field.range_days < YEAR_DAYS


def _keys(fields: Iterable[Key], whites: Iterable[Key]) -> list[Key]:
    return [*((*key, name) for key in fields for name in SHAPE), *whites]


def _value(config: Config, key: Key) -> Any:
    return Surface(value=0.3) if key == NUISANCE else setting(config, key)


def fields_in_use(config: Config) -> Iterator[tuple[Key, Any]]:
    """The fields of the temperature that are in use."""
    keys: list[Key] = [("daily", name) for name in config.daily]
    keys += [("climatology", "fields", name) for name in config.climatology.fields]
    keys += [("climatology", "seasonal", name) for name in config.climatology.seasonal if config.climatology.harmonics]
    keys += [("large_scale", name) for name in config.large_scale]
    return ((key, setting(config, key)) for key in keys if setting(config, key).is_on)
