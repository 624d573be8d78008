"""The whole fit: which parameters are free, in what order, and what is written."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from eustace.analysis.config import HARMONIC_DAYS, Config, Request, Table, merged, write_table
from eustace.analysis.fitting.likelihood import SHAPE, Likelihood, Sample
from eustace.analysis.fitting.optimiser import maximise
from eustace.analysis.fitting.parameters import Free, Key, Parameters, Values, setting
from eustace.analysis.fitting.platforms import moving_offset_sizes
from eustace.analysis.fitting.samples import MONTH_DAYS, NUISANCE, Window, spread_out
from eustace.analysis.ingest import Inputs, period, temporary_store
from eustace.analysis.joint.channels import MeanStore, RangeStore
from eustace.analysis.joint.readings import Survey
from eustace.analysis.passes import DayCache
from eustace.analysis.problem import Problem
from eustace.analysis.run_mesh import build_meshes
from eustace.analysis.screening import screen
from eustace.errors import EustaceError
from eustace.model.daily import Block, daily_blocks
from eustace.model.fields import SpatialField
from eustace.model.meshes import Meshes
from eustace.model.rows import Rows
from eustace.model.settings import LONGEST_RANGE_KM, ModelSettings, Surface
from eustace.model.slow import Span
from eustace.observations.store import Store
from eustace.observations.table import source_kind
from eustace.runtime.job import tuned_job
from eustace.runtime.ranks import Ranks

MODEL_KEYS = tuple(ModelSettings.model_fields)
LONGEST_WINDOW_DAYS = 730
MONTH_WINDOWS = 4
SHARE_LEVEL = 4
WIDE_KM = 2500
# Stations fix little but the ratio of amplitude to range. Left free, both grow until unobserved oceans are absurd.
# A lasting field with fine detail carries a coast's gradient out to sea for as far as its range.
LARGEST_SD_K, LONGEST_DETAIL_KM = 8.0, 1500.0
SOURCE_CONSTANTS = {"source_offset_sd_k", "daily_offset_sd_k"}
TERRAIN = ("north", "polar", "land", "inland", "roughness")
SEASONS = ("winter", "winter_inland", "winter_polar")
# The prior sd of the smooth term in each kind of surface's logarithm.
SMOOTH_SD = {"sd_k": 0.2, "range_km": 0.3, "noise_sd_k": 0.25, "offset_sd_k": 0.25, "seasonal_offset_sd_k": 0.25}
log = logging.getLogger(__name__)


@dataclass
class Fitted:
    """`configured` is the user's own configuration, whose other settings carry over."""

    config: Config
    configured: Table = field(default_factory=dict)
    converged: bool = True
    standard_errors: dict[str, float] = field(default_factory=dict)
    undetermined: list[str] = field(default_factory=list)

    def table(self) -> Table:
        model = {key: value for key, value in self.config.table().items() if key in (*MODEL_KEYS, "diurnal_range")}
        channels = [(model, self.configured)]
        if self.config.joint:
            channels.append((model["diurnal_range"], self.configured.get("diurnal_range", {})))
        for fitted, given in channels:
            if "harmonics" not in given.get("climatology", {}):
                # It must suit the run that uses the fit, which may be far longer.
                del fitted["climatology"]["harmonics"]
        own = {key: value for key, value in self.configured.items() if key not in ("start", "end")}
        errors = {name: float(f"{error:.2g}") for name, error in self.standard_errors.items()}
        verdict = {"converged": self.converged, "undetermined": self.undetermined, "standard_errors": errors}
        what = {"joint": True} if self.config.joint else {"variable": self.config.variable}
        return {**own, "defaults": "none", **what, **model, "fit": verdict}

    def write(self, path: Path) -> None:
        about = "Fitted by `eustace fit`. Standard errors are of the logarithms of values, and of coefficients."
        write_table(path, self.table(), about)

    def update(self, values: Values) -> None:
        table = self.config.table()
        for key, value in values.items():
            if key != NUISANCE:
                setting(table, key[:-1])[key[-1]] = _rounded(value, key)
        self.config = Config.model_validate(table)


def fit_inputs(inputs: Inputs, request: Request, out: Path | None) -> Fitted:
    with tuned_job() as ranks, temporary_store(inputs, request.provisional, ranks, out) as store:
        fitted = fit_store(request, store, ranks)
        if out:
            ranks.on_root(lambda: fitted.write(out))
        return fitted


def fit_store(request: Request, store: Store, ranks: Ranks) -> Fitted:
    """The shipped fit plays no part: the search starts from, and its priors centre on, the plain constants."""
    days = period(request.provisional, store)
    start = request.resolve(len(days), "constants" if request.defaults == "fitted" else None)
    fitted = _fit_joint(start, store, ranks) if start.joint else _fit_model(start, store, ranks)
    fitted.configured = request.configured
    if not fitted.converged:
        log.warning("Warning: the fit did not converge; its parameters are the best that were found")
    if fitted.undetermined:
        log.warning("Warning: these data do not determine %s", ", ".join(fitted.undetermined))
    return fitted


def _fit_model(start: Config, store: Store, ranks: Ranks) -> Fitted:
    start = _with_own_tables(start, store)
    if any(each.smoothness != 1 for _, each in _fields(start)):
        raise EustaceError("only fields of smoothness 1 can be fitted")
    fitter = Fitter(start, store, _window_spans(start, store), ranks)
    # Screening and the slow terms depend on the parameters, so a rough fit on a coarser mesh comes first.
    for rough in (True, False):
        fitter.fit(rough=rough)
    return fitter.fitted


def _fit_joint(start: Config, store: Store, ranks: Ranks) -> Fitted:
    """Without the lone extremes, the likelihood is the mean's times the range's."""
    survey = Survey.of(store)
    if not survey.range_rows.any():
        raise EustaceError("fitting the range needs rows with two of tas, tasmin and tasmax, and there are none")
    mean, diurnal = (
        _fit_model(start.channel(number), kind(store, start, survey, None), ranks)
        for number, kind in enumerate((MeanStore, RangeStore))
    )
    mean_model, range_model = ({key: each.config.table()[key] for key in MODEL_KEYS} for each in (mean, diurnal))
    table = start.table()
    return Fitted(
        Config.model_validate(table | mean_model | {"diurnal_range": table["diurnal_range"] | range_model}),
        converged=mean.converged and diurnal.converged,
        standard_errors=mean.standard_errors
        | {f"diurnal_range.{name}": error for name, error in diurnal.standard_errors.items()},
        undetermined=mean.undetermined + [f"diurnal_range.{name}" for name in diurnal.undetermined],
    )


class Fitter:
    def __init__(self, start: Config, store: Store, spans: Sequence[Span], ranks: Ranks) -> None:
        self.fitted, self._start, self._store, self._spans, self._ranks = Fitted(start), start, store, spans, ranks
        self._full_meshes = build_meshes(start)

    def fit(self, *, rough: bool) -> None:
        level = min(self._start.level, self._start.fitting.level)
        self._rough = rough
        self._meshes = self._full_meshes if self._full_meshes.is_custom else Meshes(max(level - rough, min(level, 4)))
        windows, config = list(map(self._window, self._spans)), self.fitted.config
        count = -(-config.fitting.days // len(windows))
        days = [each.day_sample(number) for each in windows for number in spread_out(each.problem.observed_days, count)]
        means = [sample for each in windows for sample in each.mean_samples()]
        self._near = self._meshes.near(np.concatenate([sample.rows.places.points for sample in (*days, *means)]))
        blocks = daily_blocks(config, self._meshes, windows[0].problem.errors)
        daily: dict[Key, Block] = {("daily", block.name): block for block in blocks}
        self._stage("the daily fields", days, [key for key in daily if key[1] in config.daily], "noise_sd_k", daily)

        constant = [("climatology", "fields", name) for name in config.climatology.fields]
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
        quick = [name for name, each in config.large_scale.items() if each.range_days < length]
        keys: list[Key] = [("large_scale", name) for name in quick if config.large_scale[name].model != "diffusion"]
        self._stage("the large-scale fields", months, keys, NUISANCE[-1])
        self._finish(windows)

    def _window(self, span: Span) -> Window:
        solver = self.fitted.config.solver
        coarse = {
            "solver": solver.model_copy(update={"coarse_level": None if self._meshes.is_custom else 5 - self._rough})
        }
        problem = Problem(self.fitted.config.model_copy(update=coarse), self._meshes, self._store, span)
        adjustments, mean = screen(
            problem, problem.slow.prior_mean, self._ranks, DayCache.within(problem.config, self._ranks)
        )
        return Window(problem.changed(adjustments=adjustments), mean)

    def _stage(
        self,
        label: str,
        samples: Sequence[Sample],
        keys: Iterable[Key],
        white: str,
        blocks: Mapping[Key, Block] | None = None,
    ) -> None:
        """Fit the fields at `keys` and the white noise called `white`, with the samples' other terms held."""
        config = self.fitted.config
        keys = [key for key in keys if setting(config, key).is_on]
        # The search is scaled for a first field that holds the finest detail.
        keys.sort(key=lambda key: (setting(config, key).times != "one", setting(self._start, key).range_km.value))
        if not samples or not (keys or white == "offset_sd_k"):
            return
        blocks = {
            key: replace(block, field=replace(block.field, meshes=self._near))
            for key, block in (blocks or self._blocks(keys)).items()
            if block.field
        }
        samples = [replace(each, rows=Rows.locate(each.rows.observations, self._near.main)) for each in samples]
        whites = sorted({key for sample in samples for key in sample.white})
        start, centre = ({key: _value(each, key) for key in _keys(keys, whites)} for each in (config, self._start))
        whites = [key for key in whites if key[-1] == white and start[key].value]
        seasonal = np.ptp([sample.season for sample in samples]) > 1
        free = [replace(self._free(key, seasonal), largest=self._largest(key)) for key in _keys(keys, whites)]
        free = [each for each in free if not each.is_number or _can_stretch(config, each.key[:-1])]
        if not free:
            return
        likelihood = Likelihood(blocks, samples, Parameters(free, start, centre))
        optimum = maximise(likelihood, self._ranks, label, rough=self._rough)
        self.fitted.update({each.key: optimum.values[each.key] for each in free})
        if not self._rough:
            self.fitted.converged &= optimum.converged
            reported = [name for name in optimum.standard_errors if not name.startswith(".".join(NUISANCE))]
            self.fitted.standard_errors |= {name: optimum.standard_errors[name] for name in reported}
            self.fitted.undetermined += [name for name in optimum.undetermined if name in reported]

    def _blocks(self, keys: Sequence[Key]) -> dict[Key, Block]:
        """The free fields, and what a sum of days holds of the local field, which is little, on a coarse mesh.

        The other daily fields' shares matter only beside a large-scale field.
        """
        config = self.fitted.config
        fields = {key: setting(config, key) for key in keys}
        for name, daily in config.daily.items():
            if name == "local" or (daily.is_on and any(key[0] == "large_scale" for key in keys)):
                level = SHARE_LEVEL if daily.level is None else min(daily.level, SHARE_LEVEL)
                fields["daily", name] = daily.model_copy(update={"level": level})
        return {key: Block(key[-1], SpatialField(settings, self._meshes)) for key, settings in fields.items()}

    def _free(self, key: Key, seasonal: bool) -> Free:
        """Which predictors a setting follows. Fields that multiply a covariate, and moving sources, are constants."""
        start, name, seasons = self._start, key[-1], SEASONS * int(seasonal)
        if start.fitting.stationary or name == "anisotropy" or key == NUISANCE:
            return Free(key)
        if key[0] == "large_scale":
            return Free(key, ("north", "polar", "land") * (name == "sd_k"))
        if key[0] == "sources":
            is_station = source_kind(key[1]) == "station"
            return Free(key, (*TERRAIN, "relief", *seasons), SMOOTH_SD[name]) if is_station else Free(key)
        field = setting(start, key[:-1])
        if field.times != "one":
            return Free(key)
        if key[:-1] == ("daily", "local"):
            return Free(key, TERRAIN + seasons * (name == "sd_k" or field.range_km.is_seasonal), SMOOTH_SD[name])
        is_wide = field.range_km.value >= WIDE_KM
        if key[0] == "climatology" and is_wide:
            # A wide lasting field is seen once, so an amplitude that varied would only mimic the field itself.
            return Free(key, ("polar", *seasons[:1]) * (name == "range_km"))
        return Free(key, TERRAIN + seasons, 0.0 if is_wide else SMOOTH_SD[name]) if name == "sd_k" else Free(key)

    def _largest(self, key: Key) -> float:
        if key[0] == "climatology" and key[-1] == "range_km" and setting(self._start, key).value < WIDE_KM:
            return max(LONGEST_DETAIL_KM, setting(self._start, key).value)
        return LARGEST_SD_K if key[-1] == "sd_k" else np.inf

    def _finish(self, windows: Sequence[Window]) -> None:
        """Fit the offsets of moving platforms, and name what no stage reached."""
        fitted, errors = self.fitted, windows[0].problem.errors
        for key, (size, error) in moving_offset_sizes(windows[0], self._ranks).items():
            fitted.update({key: Surface(value=size)})
            fitted.standard_errors[".".join(key)] = error
        used = [(key, "sd_k") for key, _ in _fields(fitted.config)]
        for name, settings in zip(errors.table_names, errors.by_source, strict=True):
            sizes = {"offset_sd_k": settings.offset_sd_k.value, **settings.model_dump(include=SOURCE_CONSTANTS)}
            sizes["seasonal_offset_sd_k"] = fitted.config.climatology.harmonics and settings.seasonal_offset_sd_k.value
            sizes["bias_field"] = settings.bias_field and settings.bias_field.is_on
            used += [(("sources", name), size) for size, value in sizes.items() if value]
        missed = [".".join((*key, name)) for key, name in used]
        fitted.undetermined += [name for name in dict.fromkeys(missed) if name not in fitted.standard_errors]


def _can_stretch(config: Config, key: Key) -> bool:
    return key[0] != "large_scale" and setting(config, key).times == "one"


def _keys(fields: Iterable[Key], whites: Iterable[Key]) -> list[Key]:
    return [*((*key, name) for key in fields for name in SHAPE), *whites]


def _value(config: Config, key: Key) -> Any:
    return Surface(value=0.3) if key == NUISANCE else setting(config, key)


def _fields(config: Config) -> Iterator[tuple[Key, Any]]:
    """The fields of the temperature that are in use."""
    keys: list[Key] = [("daily", name) for name in config.daily]
    keys += [("climatology", "fields", name) for name in config.climatology.fields]
    keys += [("climatology", "seasonal", name) for name in config.climatology.seasonal if config.climatology.harmonics]
    keys += [("large_scale", name) for name in config.large_scale]
    return ((key, setting(config, key)) for key in keys if setting(config, key).is_on)


def _rounded(value: Any, key: Key) -> Any:
    if not isinstance(value, Surface):
        return round(float(np.clip(value, -2, 2)), 3)
    size = min(value.value, LONGEST_RANGE_KM) if key[-1] == "range_km" else value.value
    coefficients = {name: round(each, 3) for name, each in value.coefficients.items()}
    return {"value": float(f"{size:.4g}"), **coefficients, "smooth": [round(each, 2) + 0.0 for each in value.smooth]}


def _with_own_tables(config: Config, store: Store) -> Config:
    """Where several sources are of one kind, each gets a table of its own to be fitted."""
    table, kinds = config.table(), [source.kind for source in store.sources]
    own = {each.name: table["sources"][each.kind] for each in store.sources if kinds.count(each.kind) > 1}
    return Config.model_validate(merged({"sources": own}, table))


def _window_spans(config: Config, store: Store) -> list[Span]:
    """The best observed two years; or, if the climatology has no seasons, single months spread through them."""
    counts = np.array([store.count(day) for day in range(store.first_day, store.last_day + 1)])
    length = min(len(counts), LONGEST_WINDOW_DAYS)
    first = store.first_day + int(np.convolve(counts, np.ones(length), "valid").argmax())
    if config.climatology.harmonics or length < HARMONIC_DAYS[0]:
        return [Span.of(first, first + length - 1)]
    starts = range(first, first + length - MONTH_DAYS + 1, MONTH_DAYS)
    observed = [start for start in starts if counts[start - store.first_day :][:MONTH_DAYS].any()]
    return [Span.of(start, start + MONTH_DAYS - 1) for start in spread_out(observed, MONTH_WINDOWS)]
