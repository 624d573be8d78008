"""The whole fit: its start, its windows of days, its rounds and its channels."""

import logging

import numpy as np

from eustace.analysis.config import AUTOMATIC_BREAKS, CHANNEL_KEYS, HARMONIC_DAYS, Config, Request, merged
from eustace.analysis.fitting.persistence import with_persistence_of
from eustace.analysis.fitting.result import Fitted
from eustace.analysis.fitting.samples import MONTH_DAYS
from eustace.analysis.fitting.stages import Fitter, fields_in_use
from eustace.analysis.ingest import period
from eustace.analysis.joint.channels import MeanStore, RangeStore
from eustace.analysis.joint.readings import Survey
from eustace.arrays import spread_out
from eustace.errors import EustaceError
from eustace.model.dates import Span
from eustace.model.diurnal_range import RangeLink
from eustace.model.noise import Noise
from eustace.observations.store.days import Store
from eustace.runtime.ranks import Ranks

LONGEST_WINDOW_DAYS = 730
MONTH_WINDOWS = 4
log = logging.getLogger(__name__)


def fit_store(request: Request, store: Store, ranks: Ranks) -> Fitted:
    """The search starts from, and its priors centre on, the plain constants, and the shipped persistence."""
    days = period(request.provisional, store)
    start = request.resolve(len(days), "constants" if request.defaults == "fitted" else None)
    start = with_persistence_of(request.resolve(len(days)), start)
    fitted = _fit_joint(start, store, ranks) if start.joint else _fit_model(start, store, ranks)
    # The run that uses the fit may be far longer, and decides for itself.
    fitted.configured = merged({} if request.defaults == "none" else AUTOMATIC_BREAKS, request.configured)
    if not fitted.converged:
        log.warning("Warning: the fit did not converge; its parameters are the best that were found")
    if fitted.undetermined:
        log.warning("Warning: these data do not determine %s", ", ".join(fitted.undetermined))
    return fitted


def _fit_model(start: Config, store: Store, ranks: Ranks) -> Fitted:
    start = _with_own_tables(start, store)
    if any(each.smoothness != 1 for _, each in fields_in_use(start)):
        raise EustaceError("only fields of smoothness 1 can be fitted")
    fitter = Fitter(start, store, _window_spans(start, store), ranks)
    # Screening and the slow terms depend on the parameters, so a rough fit on a coarser mesh comes first.
    for rough in (True, False):
        fitter.fit(rough=rough)
    return fitter.fitted


def _fit_joint(start: Config, store: Store, ranks: Ranks) -> Fitted:
    """Without the lone extremes, the likelihood is the mean's times the range's."""
    if not Survey.of(store).range_rows.any():
        raise EustaceError("fitting the range needs rows with two of tas, tasmin and tasmax, and there are none")
    assert start.diurnal_range is not None
    views = store, RangeLink(start.diurnal_range.transform), Noise.configured(start.diurnal_range), None
    mean, diurnal = (
        _fit_model(start.channel(number), kind(*views), ranks) for number, kind in enumerate((MeanStore, RangeStore))
    )
    mean_model, range_model = ({key: each.config.table()[key] for key in CHANNEL_KEYS} for each in (mean, diurnal))
    table = start.table()
    return Fitted(
        Config.model_validate(table | mean_model | {"diurnal_range": table["diurnal_range"] | range_model}),
        converged=mean.converged and diurnal.converged,
        standard_errors=mean.standard_errors
        | {f"diurnal_range.{name}": error for name, error in diurnal.standard_errors.items()},
        undetermined=mean.undetermined + [f"diurnal_range.{name}" for name in diurnal.undetermined],
    )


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
