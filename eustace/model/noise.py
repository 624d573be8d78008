"""The uncorrelated error e_u: instrument noise, and whatever is finer than the mesh."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import get_args

import numpy as np

from eustace.arrays import Floats
from eustace.errors import EustaceError
from eustace.model.network import Network, of_source, table_name
from eustace.model.settings import ModelSettings
from eustace.model.sites import Rows
from eustace.model.surface import Surface
from eustace.observations.store.days import DayObservations, Source
from eustace.observations.table import SourceKind

# An uncertainty of zero would make a precision infinite.
SMALLEST_SD_K = 0.01


@dataclass(frozen=True, eq=False)
class Noise:
    """The sd of the noise, by a source's name or kind. No row's whole error is taken to be under `smallest_sd`."""

    sd: Mapping[str, Surface]
    smallest_sd: float = SMALLEST_SD_K
    persistence_days: Mapping[str, Surface | None] = field(default_factory=dict)
    """How long a platform's noise lasts, under the same names as `sd`."""
    usual_uncertainty: Mapping[str, float | None] = field(default_factory=dict)
    """That of a row that states none."""
    monthly_sd: Mapping[str, float] = field(default_factory=dict)
    """The error of a monthly mean, beyond the mean of its days' noise."""

    @classmethod
    def configured(cls, settings: ModelSettings) -> "Noise":
        days = {name: source.noise_persistence_days for name, source in settings.sources.items()}
        usual = {name: source.usual_uncertainty_k for name, source in settings.sources.items()}
        monthly = {name: source.monthly_sd_k for name, source in settings.sources.items()}
        sd = {name: source.noise_sd_k for name, source in settings.sources.items()}
        return cls(sd, SMALLEST_SD_K, days, usual, monthly)

    @classmethod
    def of(cls, sd: float | Mapping[str, float]) -> "Noise":
        """From plain numbers in any unit: one for all, or one for each name or kind."""
        sizes = sd if isinstance(sd, Mapping) else dict.fromkeys(get_args(SourceKind), sd)
        if not sizes or not all(0 < size < np.inf for size in sizes.values()):
            raise EustaceError(f"the noise must be a standard deviation above zero, not {sd!r}")
        return cls({name: Surface(value=size) for name, size in sizes.items()}, min(sizes.values()) / 100)

    @property
    def typical_sd(self) -> float:
        """That of the quietest source."""
        return min(sd.value for sd in self.sd.values())

    def persistence(self, rows: Rows, network: Network, season: Floats | float) -> Floats:
        """In days, for each row. It is zero for one with no platform."""
        observed, days = rows.observations, np.zeros(len(rows))
        for number in np.unique(observed.source[observed.platform >= 0]):
            if surface := self.persistence_days.get(table_name(self.sd, network.sources[number])):
                days += (observed.source == number) * (observed.platform >= 0) * surface.at(rows.places, season)
        return days

    def stated_variance(self, observed: DayObservations, sources: Sequence[Source]) -> Floats:
        """The square of each row's own uncertainty, or else of its source's usual one."""
        usual = np.array(list(map(self.usual_variance, sources)))
        return np.where(observed.uncertainty > 0, observed.uncertainty**2, usual[observed.source])

    def monthly_variance(self, observed: DayObservations, sources: Sequence[Source]) -> Floats:
        return np.array([self.monthly_sd.get(table_name(self.sd, each), 0.0) ** 2 for each in sources])[observed.source]

    def usual_variance(self, source: Source) -> float:
        return (self.usual_uncertainty.get(table_name(self.sd, source)) or 0.0) ** 2

    def variance(self, rows: Rows, network: Network, season: Floats | float) -> Floats:
        """For each row, before its platform's own factor and its stated uncertainty."""
        variance = np.zeros(len(rows))
        for number in np.unique(rows.observations.source):
            sd = of_source(self.sd, network.sources[number]).at(rows.places, season)
            variance += (rows.observations.source == number) * sd**2
        return variance
