"""The systematic errors J_beta beta, and the locally correlated error e_c."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property, partial
from typing import get_args

import numpy as np
import pandas as pd
from scipy import sparse

from eustace.arrays import Floats
from eustace.model.component import Component, Domain, Term
from eustace.model.dates import Span
from eustace.model.fields import LONGEST_RANGE_KM, VaryingMatern
from eustace.model.network import Network, of_source
from eustace.model.places import Places
from eustace.model.settings import BiasSettings
from eustace.model.sites import Rows
from eustace.model.surface import Surface
from eustace.model.time_bases import Harmonics
from eustace.observations.store.days import Source
from eustace.observations.table import SourceKind, source_kind

OFFSETS, SEASONAL_OFFSETS, HEATING = "offsets", "seasonal offsets", "heating of {}"
# An error field gets the coarsest level with this many edges to its correlation length.
EDGES_IN_LENGTH = 2.0
# A Matern field of smoothness 1 falls to 1/e at this fraction of its range.
E_FOLDING = 0.587


@dataclass(frozen=True, eq=False)
class Biases(Component):
    """How observations differ from the truth in ways that they share. No map or prediction includes these terms.

    Each station, named ship and named buoy has an offset, and each satellite source has one for all its rows.
    `sd` is their prior standard deviation: one number, or one for each source's name or kind.
    The errors that rows state as correlated or systematic are modelled as they are stated.

    The vector of offsets holds one entry a platform, then each source's offset, then its stated systematic error.
    """

    sd: float | Mapping[str, float | BiasSettings] = 1.0
    _: KW_ONLY
    harmonics: int = 0
    """Of the stations' own seasonal cycles."""
    island_sd: float = 0.0
    """Of the offset from the air over the open sea that all stations on islands and shores share."""
    name = "biases"

    @cached_property
    def settings(self) -> dict[str, BiasSettings]:
        """By a source's name or kind. A kind that was not given has no offsets."""
        given = self.sd if isinstance(self.sd, Mapping) else dict.fromkeys(get_args(SourceKind), self.sd)
        return {
            name: each
            if isinstance(each, BiasSettings)
            else BiasSettings.checked(
                {"source_offset_sd_k" if source_kind(name) == "satellite" else "offset_sd_k": each}
            )
            for name, each in (dict.fromkeys(("station", "ship", "satellite"), 0.0) | dict(given)).items()
        }

    def of(self, source: Source) -> BiasSettings:
        return of_source(self.settings, source)

    def is_heated(self, source: Source) -> bool:
        return source.kind == "ship" and self.of(source).heating_k is not None

    def correlation_km(self, source: Source) -> float | None:
        """The length of a source's locally correlated errors, or None if it has none or they count as noise."""
        return (self.of(source).correlation_km or source.correlation_km) if source.has_correlated else None

    def terms(self, domain: Domain) -> Sequence[Term]:
        network, span = domain.network, domain.span
        design = partial(self._offset_design, network)
        own = self.platform_sd(network, "offset_sd_k", span.season) * np.sqrt(domain.offset_scale)
        whole = [self.of(source).source_offset_sd_k for source in network.sources]
        stated = [source.systematic_sd_k or 0.0 for source in network.sources]
        terms = [term for number in range(len(network.sources)) for term in self._source_terms(domain, number)]
        sd = np.maximum(np.concatenate([own, whole, stated]), domain.negligible_sd)
        terms.append(Term(OFFSETS, sd, design, is_bias=True, platforms=len(own)))
        if self.island_sd:
            terms.append(Term("islands", self.island_sd, partial(_share_of_sea, network), is_bias=True))
        if self.harmonics:
            own = self.platform_sd(network, "seasonal_offset_sd_k", span.season) * network.is_station
            sd = np.maximum(np.pad(own, (0, 2 * len(network.sources))), domain.negligible_sd)
            terms.append(Term(SEASONAL_OFFSETS, sd, design, self._waves(span), is_bias=True, platforms=len(own)))
        return terms

    def _source_terms(self, domain: Domain, number: int) -> Iterator[Term]:
        source, meshes = domain.network.sources[number], domain.meshes
        settings, term = self.of(source), partial(Term, is_bias=True, source=number)

        def is_own(rows: Rows) -> np.ndarray:
            return rows.observations.source == number

        def stated(rows: Rows) -> Floats:
            return is_own(rows) * np.nan_to_num(rows.observations.uncertainty_correlated)

        def sunlit(rows: Rows) -> Floats:
            return is_own(rows) * np.nan_to_num(rows.observations.sun_height)

        if settings.heating_k and self.is_heated(source):
            yield term(HEATING.format(source.name), settings.heating_k[1], sunlit, mean=settings.heating_k[0])
        if settings.bias_field and settings.bias_field.is_on:
            yield term(f"bias of {source.name}", settings.bias_field.field(meshes), is_own)
        if length_km := self.correlation_km(source):
            levels = range(meshes.top_level + 1)
            level = next((n for n in levels if meshes.level(n).spacing_km * EDGES_IN_LENGTH <= length_km), None)
            range_km = Surface(value=min(length_km / E_FOLDING, LONGEST_RANGE_KM))
            field = VaryingMatern(meshes.level(level), Surface(value=1), range_km)
            yield term(f"correlated error of {source.name}", field, stated, "daily")
        if source.kind == "satellite" and settings.daily_offset_sd_k:
            yield term(f"daily offset of {source.name}", settings.daily_offset_sd_k, is_own, "daily")

    def _waves(self, span: Span) -> Harmonics:
        return Harmonics(self.harmonics, span.first_day, span.last_day)

    def platform_sd(self, network: Network, setting: str, season: float) -> Floats:
        """One of the settings' surfaces, at each platform of the source that it belongs to."""
        sd = np.zeros(len(network.platforms))
        for number, source in enumerate(network.sources):
            own = network.platform_source == number
            sd[own] = getattr(self.of(source), setting).at(network.platform_places, season)[own]
        return sd

    def _offset_design(self, network: Network, rows: Rows) -> sparse.csr_array:
        observed, platforms, sources = rows.observations, len(network.platforms), len(network.sources)
        typical = np.array([source.systematic_sd_k or np.inf for source in network.sources])[observed.source]
        has_offset = np.array([self.of(source).source_offset_sd_k > 0 for source in network.sources])[observed.source]
        values = [observed.platform >= 0, has_offset, np.nan_to_num(observed.uncertainty_systematic) / typical]
        columns = [np.maximum(observed.platform, 0), platforms + observed.source, platforms + sources + observed.source]
        design = sparse.csr_array(
            (np.stack(values, 1).ravel(), np.stack(columns, 1).ravel(), np.arange(0, 3 * len(rows) + 1, 3)),
            shape=(len(rows), platforms + 2 * sources),
        )
        design.eliminate_zeros()
        return design

    def white_variance(self, rows: Rows, network: Network, season: Floats | float) -> Floats:
        """The variance of the errors that no other row shares, which therefore count as noise."""
        observed, variance = rows.observations, np.zeros(len(rows))
        for number in np.unique(observed.source):
            source, own = network.sources[number], observed.source == number
            if source.kind != "satellite":
                # A platform rarely has two rows in a day, and a nameless one is never seen again.
                variance += own * self.of(source).daily_offset_sd_k ** 2
                if (nameless := own & (observed.platform < 0)).any():
                    variance += nameless * self.of(source).offset_sd_k.at(rows.places, season) ** 2
            if self.correlation_km(source) is None:
                variance += own * np.nan_to_num(observed.uncertainty_correlated) ** 2
        return variance

    def platform_variance(self, source: Source, places: Places, span: Span, day: int, scale: Floats | float) -> Floats:
        """The variance of a new platform's own offsets on a day. `scale` multiplies that of the constant one."""
        settings = self.of(source)
        variance = np.full(len(places), settings.daily_offset_sd_k**2)
        if source.kind != "satellite":
            variance += scale * settings.offset_sd_k.at(places, span.season) ** 2
        if source.kind == "station" and self.harmonics:
            power = np.sum(self._waves(span).at(day)[1] ** 2)
            variance += power * settings.seasonal_offset_sd_k.at(places, span.season) ** 2
        return variance

    def source_variance(self, source: Source, rows: Rows, span: Span) -> Floats:
        """The variance of the errors that rows would share with a source about which nothing has been learnt."""
        settings, observed = self.of(source), rows.observations
        variance = settings.source_offset_sd_k**2 + np.nan_to_num(observed.uncertainty_correlated) ** 2
        if source.systematic_sd_k:
            variance += np.nan_to_num(observed.uncertainty_systematic) ** 2
        if settings.heating_k:
            variance += (settings.heating_k[1] * np.nan_to_num(observed.sun_height)) ** 2
        if settings.bias_field:
            variance += settings.bias_field.sd_k.at(rows.places, span.season) ** 2
        return variance


def _share_of_sea(network: Network, rows: Rows) -> Floats:
    return network.is_fixed[rows.observations.source] * (1 - rows.covariate("land"))


def offset_labels(network: Network) -> pd.DataFrame:
    """What each entry of the vector of offsets belongs to."""
    names = np.array([source.name for source in network.sources], object)
    platforms = network.platforms.assign(source=names[network.platform_source], offset_of="platform")
    whole = [pd.DataFrame({"source": names, "offset_of": kind}) for kind in ("source", "stated systematic error")]
    return pd.concat([platforms, *whole], ignore_index=True)
