"""New days analysed against a finished run, whose climatology, offsets and large-scale past stay as they are."""

import hashlib
from dataclasses import replace

import numpy as np
import pandas as pd

from eustace.analysis.config import Table, merged
from eustace.analysis.dates import date_of
from eustace.analysis.problem import Adjustments, Problem
from eustace.analysis.state import RunFolder
from eustace.arrays import Floats, Integers
from eustace.errors import EustaceError
from eustace.model.slow import Span
from eustace.model.terms import Term
from eustace.model.time_bases import Knots

# What the new run may choose for itself. The rest is the baseline's model.
OWN_SETTINGS = {"comment", "start", "end", "grid", "region", "members", "input", "quality", "screening"}
# Without a full seasonal cycle, a baseline's climatology holds only this long after its end.
LONGEST_EXTRAPOLATION_DAYS = 15
SAME_PLACE_DEGREES = 0.1


class Baseline:
    def __init__(self, folder: RunFolder) -> None:
        if folder.config.joint or folder.config.factor_term:
            raise EustaceError("is a joint run or uses the factor model, so it cannot be a baseline", folder.path)
        self.folder = folder
        self._problem, self._z = folder.open(gridded=False)
        self.meshes = self._problem.meshes

    def digest(self) -> str:
        return hashlib.sha256(self._z[:, 0].tobytes()).hexdigest()[:16]

    def settings(self, given: Table) -> Table:
        """The baseline's configuration, with what the new run may choose."""
        kept = {key: value for key, value in self.folder.config.table().items() if key not in ("start", "end")}
        del kept["input"], kept["quality"]
        if clashes := [key for key in given.keys() - OWN_SETTINGS if merged(kept, given)[key] != kept.get(key)]:
            raise EustaceError(f"fixes the model, so {', '.join(sorted(clashes))} cannot be changed", self.folder.path)
        if given.get("members", 0) >= self._z.shape[1]:
            raise EustaceError("has too few draws for so many members; run `eustace ensemble` on it", self.folder.path)
        return {"defaults": "none", **merged(kept, given)}

    def span(self, days: range) -> Span:
        old, last = self._problem.span, self.folder.days[-1]
        if days[0] <= last:
            raise EustaceError(
                f"runs to {date_of(last)}, and new days must come after it; give --start {date_of(last + 1)}",
                self.folder.path,
            )
        seasonal = self.folder.config.climatology.harmonics and old.last_day - old.first_day >= 330
        if not seasonal and days[-1] > old.last_day + LONGEST_EXTRAPOLATION_DAYS:
            raise EustaceError(
                f"has no whole seasonal cycle, so it can be a baseline only until "
                f"{date_of(old.last_day + LONGEST_EXTRAPOLATION_DAYS)}; use a baseline of a year or more",
                self.folder.path,
            )
        return replace(old, knots_first_day=old.knots_last_day, knots_last_day=days[-1])

    def apply(self, problem: Problem) -> tuple[Problem, Floats]:
        """The problem with the baseline's unknowns fixed, and z with their mean and draws filled in."""
        offsets, known = self._matching_offsets(problem), self._problem.adjustments
        platforms = offsets[: len(problem.store.platforms)]
        problem = problem.changed(
            adjustments=Adjustments(
                *(np.append(scale, 1.0)[platforms] for scale in (known.noise_scale, known.offset_scale))
            )
        )
        slow, old_slow = problem.slow, self._problem.slow
        z = np.repeat(slow.prior_mean, self._z.shape[1], axis=1)
        free = np.ones((slow.size, 1), bool)
        terms = zip(slow.terms, slow.split(z), slow.split(free), old_slow.terms, old_slow.split(self._z), strict=True)
        for term, block, is_free, old_term, old_block in terms:
            shared = _shared_times(term, old_term, old_block)
            for name in term.spans.keys() & old_term.spans.keys() - {"offsets"}:
                block[: len(shared), term.spans[name]] = shared[:, old_term.spans[name]]
                is_free[: len(shared), term.spans[name]] = False
            if "offsets" in term.spans:
                matched = old_block[:, old_term.spans["offsets"]][:, offsets[offsets >= 0]]
                block[:, term.spans["offsets"]][:, offsets >= 0] = matched
                is_free[:, term.spans["offsets"]][:, offsets >= 0] = False
        problem.free = free[:, 0]
        return problem, z

    def _matching_offsets(self, problem: Problem) -> Integers:
        """For each new offset, the baseline's latest for the same thing at the same place, or -1."""
        keys = ["offset_of", "source", "station", "place"]
        old, new = (_keyed(each.errors.offset_labels()) for each in (self._problem, problem))
        pairs = new.merge(old, on=keys, suffixes=("", "_old"))
        moves = ~pairs["source"].isin([source.name for source in problem.store.sources if source.kind == "station"])
        apart = np.hypot(pairs["lat"] - pairs["lat_old"], (pairs["lon"] - pairs["lon_old"] + 180) % 360 - 180)
        pairs = (
            pairs[moves | ~(apart > SAME_PLACE_DEGREES)].sort_values("last_day_old").drop_duplicates("row", keep="last")
        )
        # After a new break, only the first segment continues the old one.
        pairs = pairs.sort_values("first_day").drop_duplicates("row_old")
        matches = np.full(len(new), -1)
        matches[pairs["row"]] = pairs["row_old"]
        return matches


def _keyed(labels: pd.DataFrame) -> pd.DataFrame:
    station = labels["station"].fillna("")
    place = (labels["lat"].round(3).astype(str) + " " + labels["lon"].round(3).astype(str)).where(station == "", "")
    return labels.assign(station=station, place=place.fillna(""), row=np.arange(len(labels)))


def _shared_times(term: Term, old_term: Term, old_block: Floats) -> Floats:
    if isinstance(term.time, Knots) and isinstance(old_term.time, Knots):
        return old_block[term.time.first_knot - old_term.time.first_knot :]
    return old_block
