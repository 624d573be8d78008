"""Quality control by rule: duplicates and stuck values. Gross errors are left to the analysis."""

from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, field_validator

from eustace.observations.quality.breaks import DEFAULT_THRESHOLD
from eustace.observations.quality.copies import Copies
from eustace.observations.quality.stuck import StuckRuns
from eustace.observations.report import ReadReport
from eustace.observations.store.sites import SiteList
from eustace.observations.store.spill import in_canonical_order
from eustace.observations.table import AFLOAT, TEMPERATURES, source_kind
from eustace.runtime.settings import Settings, must_be
from eustace.runtime.shared_work import SharedWork

# Over decades a missed break costs more than a false one. These are the Berkeley estimator's choices too.
LONG_RECORD_BREAKS = {"break_threshold": 3.5, "break_gap_months": 12}


class QualityOptions(Settings):
    """The `[quality]` table of a configuration."""

    duplicates: bool = Field(True, description="Count a report once, however often and under whatever name it comes.")
    stuck: bool = Field(True, description="Remove runs of one value that chance does not explain.")
    stuck_days: int = Field(7, ge=2, description="The shortest run that can count as stuck.")
    breaks_file: str | None = Field(None, description="Table of known breaks: station, date and optionally source.")
    detect_breaks: Annotated[bool | Literal["auto"], must_be('true, false or "auto"')] = Field(
        False, description="Look for breaks against neighbours: always, never, or in ten years or more of data."
    )
    break_threshold: float = Field(DEFAULT_THRESHOLD, ge=2, description="Standard errors that make a step a break.")
    break_gap_months: int = Field(0, ge=0, description="Where breaks are detected, a longer gap is one too; 0 is off.")

    def decisions(self, *, is_long: bool) -> dict[str, Any]:
        """The settings that `detect_breaks = "auto"` stands for, in a record that `is_long` or not."""
        if self.detect_breaks != "auto":
            return {}
        unsaid = {name: value for name, value in LONG_RECORD_BREAKS.items() if name not in self.model_fields_set}
        return {"detect_breaks": is_long} | (unsaid if is_long else {})

    def decided(self, *, is_long: bool) -> Self:
        return self.model_copy(update=self.decisions(is_long=is_long))

    @field_validator("breaks_file", mode="before")
    @classmethod
    def _path_as_text(cls, path: object) -> str | None:
        return None if path is None else str(path)


class QualityControl:
    """The rules judge whole records, so each rank must `survey` its blocks in order of date, `decide`, and `remove`."""

    def __init__(self, sites: SiteList, options: QualityOptions, report: ReadReport) -> None:
        self._sites, self._options, self._report = sites, options, report
        self._rules: dict[str, StuckRuns | Copies] = {}
        if options.stuck:
            self._rules["stuck value"] = StuckRuns(len(sites), options.stuck_days)
        if options.duplicates:
            self._rules["duplicate of another station"] = Copies(sites)

    def survey(self, block: np.ndarray) -> np.ndarray:
        """Return the block sorted and without repeats."""
        block = in_canonical_order(block)
        if self._options.duplicates:
            block = self._without(block, self._repeated(block), "duplicate")
            block = self._merge_conflicts(block)
        stations = block.compress(self._sites.at_station(block))
        for rule in self._rules.values():
            rule.survey(stations)
        return block

    def decide(self, work: SharedWork) -> None:
        for rule in self._rules.values():
            rule.decide(work)

    def remove(self, block: np.ndarray) -> np.ndarray:
        for reason, rule in self._rules.items():
            at_station = self._sites.at_station(block)
            bad = np.zeros(len(block), bool)
            bad[at_station] = rule.condemns(block.compress(at_station))
            block = self._without(block, bad, reason)
        return block

    def _repeated(self, block: np.ndarray) -> np.ndarray:
        """Rows that repeat a day, position and value: of their own site or source, or for ships of any ship."""
        repeated = _same_as_previous(block, ("day", "site", "source", "lat", "lon", "value"))
        # At a named station, a mean that equals the midpoint on another row is no repeat of it.
        repeated &= _same_as_previous(block, ("derived",)) | ~self._at_named_station(block)
        afloat = np.array([source_kind(name) in AFLOAT for name in self._sites.source_names])[block["source"]]
        # Nameless rows sort first, and the named report is the one to keep.
        ships = np.flatnonzero(afloat & ~repeated)
        ships = ships[np.argsort(block["site"][ships] < 0, kind="stable")]
        repeated[ships] = pd.DataFrame(block[["day", "lat", "lon", "value"]][ships]).duplicated()
        return repeated

    def _merge_conflicts(self, block: np.ndarray) -> np.ndarray:
        """A named station has one value a day. Nothing says which of several is right, so it takes their median.

        A reported mean is never mixed with what stands in for one.
        """
        later = self._at_named_station(block) & _same_as_previous(block, ("day", "site"))
        involved = later | np.roll(later, -1)
        groups = np.cumsum(~later[involved])
        derived = pd.Series(block["derived"][involved])
        block["value"][np.flatnonzero(involved)[derived > derived.groupby(groups).transform("min")]] = np.nan
        for name in {"value", *TEMPERATURES}.intersection(block.dtype.names or ()):
            block[name][involved] = pd.Series(block[name][involved]).groupby(groups).transform("median")
        return self._without(block, later, "duplicate with another value (median kept)")

    def _at_named_station(self, block: np.ndarray) -> np.ndarray:
        return np.append(self._sites.fixed & (self._sites.station != ""), False)[block["site"]]

    def _without(self, block: np.ndarray, bad: np.ndarray, reason: str) -> np.ndarray:
        if not bad.any():
            return block
        station = np.append(self._sites.station, "")[block["site"][bad]]
        date = block["day"][bad].astype("datetime64[D]").astype("datetime64[s]")
        self._report.drop(reason, pd.DataFrame({"station": station, "date": date}))
        return block.compress(~bad)


def _same_as_previous(block: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
    return np.append(False, np.logical_and.reduce([block[name][1:] == block[name][:-1] for name in names]))
