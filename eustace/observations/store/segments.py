"""Cutting sites into segments, at the breaks that a user lists or that are detected."""

import logging
import operator
from pathlib import Path

import numpy as np
import pandas as pd

from eustace.arrays import Floats, Integers
from eustace.errors import EustaceError
from eustace.mesh.sphere import unit_vectors
from eustace.observations.formats.aliases import ALIASES
from eustace.observations.formats.dates import UnsettledOrder
from eustace.observations.formats.delimited import clean_text
from eustace.observations.formats.tables import open_tables
from eustace.observations.options import ReadOptions
from eustace.observations.quality.breaks import STATIONS_AT_ONCE, after_gaps, search_breaks
from eustace.observations.quality.rules import QualityOptions
from eustace.observations.store.sites import SiteList, site_day_keys
from eustace.observations.store.station_months import StationMonths, first_day_of
from eustace.observations.table import bare_source
from eustace.runtime.shared_work import SharedWork

LIST_ALIASES = {name: ALIASES[name] for name in ("station", "source", "year", "month", "day")} | {
    "date": ("breakdate", *ALIASES["date"])
}
log = logging.getLogger(__name__)


class SiteSegments:
    """The stretches between breaks, numbered by site and date. A break is a key of its site and first new day."""

    def __init__(self, sites: SiteList, breaks: list[Integers]) -> None:
        every_site = np.arange(len(sites))
        self._openings = np.unique(np.concatenate([site_day_keys(every_site, np.array(-(2**30))), *breaks]))
        self.site = (self._openings + 2**31) >> 32

    def of(self, site: Integers, day: Integers) -> Integers:
        """Each row's segment, or -1 if it has no site."""
        return np.searchsorted(self._openings, site_day_keys(site, day), side="right") - 1


def read_break_list(path: Path) -> pd.DataFrame:
    """Columns station, source (empty for any) and day: the first day at the new level."""
    parts = []
    try:
        for table in open_tables(path, LIST_ALIASES, ReadOptions()):
            table.header.require(["station"], table.name)
            for rows, dates, _ in table.dated_chunks():
                table.refuse_malformed(rows)
                names = rows.cells.reindex(columns=["station", "source"], fill_value="").apply(clean_text)
                table.refuse_first(names["station"], (names["station"] == "").to_numpy(), "is empty")
                table.refuse_first(names["station"], np.isnat(dates), "needs a date such as 2023-01-31")
                parts.append(names.assign(day=dates.astype("datetime64[D]").astype(np.int64)))
    except UnsettledOrder as error:
        raise EustaceError("its dates do not tell day from month; write them as 2023-01-31", path) from error
    return pd.concat(parts) if parts else pd.DataFrame(columns=["station", "source", "day"])


def listed_breaks(break_list: pd.DataFrame, sites: SiteList) -> Integers:
    sources = np.array(sites.source_names)[sites.source]
    known = pd.DataFrame({"station": sites.station, "own_source": sources, "site": np.arange(len(sites))})
    matched = break_list.merge(known.assign(bare=known["own_source"].map(bare_source)), on="station")
    matched = matched.query("source == '' or source == own_source or source == bare")
    if absent := sorted(set(break_list["station"]) - set(matched["station"])):
        log.warning("%d stations in the list of breaks have no observations: %s", len(absent), ", ".join(absent[:5]))
    return site_day_keys(matched["site"].to_numpy(), matched["day"].to_numpy(np.int64))


def detected_breaks(
    series: list[StationMonths], sites: SiteList, options: QualityOptions, work: SharedWork
) -> Integers:
    """The stations of all the `series` are each other's neighbours."""
    spans = [months for each in series for months in each.files] or [range(0)]
    first, stop = min(months.start for months in spans), max(months.stop for months in spans)
    site, counts = np.concatenate([each.sites for each in series]), np.concatenate([each.counts for each in series])

    def read(stations: Integers) -> Floats:
        values = np.full((len(stations), stop - first), np.nan, np.float32)
        for each in series:
            _, wanted, rows = np.intersect1d(site[stations], each.sites, return_indices=True)
            for months, slab in each.slabs(rows):
                values[wanted, months.start - first : months.stop - first] = slab
        return values

    found = search_breaks(read, counts, unit_vectors(sites.lat, sites.lon)[site], options.break_threshold, work)
    log.info("Found %d breaks at %d stations", len(found.station), len(np.unique(found.station)))
    cuts = [np.array([found.station, found.month])]
    own = np.arange(len(site))[work.stretch(counts)]
    for start in range(0, len(own), STATIONS_AT_ONCE) if options.break_gap_months else ():
        group = own[start : start + STATIONS_AT_ONCE]
        row, month = after_gaps(np.isfinite(read(group)), options.break_gap_months)
        cuts.append(np.array([group[row], month]))
    station, month = np.hstack([cuts[0], *work.combine(cuts[1:], operator.add)])
    return site_day_keys(site[station], first_day_of(first + month))
