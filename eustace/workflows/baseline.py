"""New days analysed against a finished run, whose climatology, offsets and large-scale past stay as they are."""

from dataclasses import replace

import numpy as np
import pandas as pd

from eustace.analysis.adjustments import Adjustments
from eustace.analysis.config import Table, merged
from eustace.analysis.slow_prior import TermGroup
from eustace.analysis.system import Channel
from eustace.arrays import Floats, Integers
from eustace.errors import EustaceError
from eustace.model.biases import OFFSETS, SEASONAL_OFFSETS, offset_labels
from eustace.model.dates import Span, date_of
from eustace.model.time_bases import Knots
from eustace.runtime.folder import digest
from eustace.workflows.run_folder import RunFolder

# What the new run may choose for itself. The rest is the baseline's model.
OWN_SETTINGS = {"comment", "start", "end", "grid", "region", "members", "input", "quality", "screening"}
OWN_SETTINGS |= {"maps", "reference"}
# Without a full seasonal cycle, a baseline's climatology holds only this long after its end.
LONGEST_EXTRAPOLATION_DAYS = 15
SAME_PLACE_DEGREES = 0.1


class Baseline:
    def __init__(self, folder: RunFolder) -> None:
        if folder.config.joint or folder.config.factor_term:
            raise EustaceError("is a joint run or uses the factor model, so it cannot be a baseline", folder.path)
        self.folder = folder
        solution = folder.solution(gridded=False)
        self._channel, self._z = solution.system.channels[0], solution.z
        self.meshes = self._channel.meshes

    def digest(self) -> str:
        return digest(self._z[:, 0])[:16]

    def settings(self, given: Table) -> Table:
        """The baseline's configuration, with what the new run may choose."""
        kept = {key: value for key, value in self.folder.config.table().items() if key not in ("start", "end")}
        del kept["input"], kept["quality"], kept["maps"]
        kept.pop("reference", None)
        kept.setdefault("background", "none")
        if clashes := [key for key in given.keys() - OWN_SETTINGS if merged(kept, given)[key] != kept.get(key)]:
            raise EustaceError(f"fixes the model, so {', '.join(sorted(clashes))} cannot be changed", self.folder.path)
        if given.get("members", 0) >= self._z.shape[1]:
            raise EustaceError("has too few draws for so many members; run `eustace ensemble` on it", self.folder.path)
        own = {"background": str(self.folder.background_path)} if self.folder.config.background_file else {}
        return {"defaults": "none", **merged(kept, given), **own}

    def span(self, days: range) -> Span:
        old, last = self._channel.span, self.folder.days[-1]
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

    def apply(self, channel: Channel) -> tuple[Channel, Floats]:
        """The channel with the baseline's unknowns fixed, and z with their mean and draws filled in."""
        offsets, known = self._matching_offsets(channel), self._channel.adjustments
        platforms = offsets[: len(channel.store.platforms)]
        scales = (np.append(scale, 1.0)[platforms] for scale in (known.noise_scale, known.offset_scale))
        channel = replace(channel, adjustments=Adjustments(*scales))
        slow, old_slow = channel.slow, self._channel.slow
        z = np.repeat(slow.mean, self._z.shape[1], axis=1)
        free = np.ones((slow.size, 1), bool)
        groups = zip(
            slow.groups, slow.split(z), slow.split(free), old_slow.groups, old_slow.split(self._z), strict=True
        )
        for group, block, is_free, old_group, old_block in groups:
            shared = _shared_times(group, old_group, old_block)
            for name in group.spans.keys() & old_group.spans.keys():
                own, own_free, old = (
                    block[:, group.spans[name]],
                    is_free[:, group.spans[name]],
                    shared[:, old_group.spans[name]],
                )
                columns = offsets >= 0 if name in (OFFSETS, SEASONAL_OFFSETS) else slice(None)
                own[: len(old), columns] = old if isinstance(columns, slice) else old[:, offsets[columns]]
                own_free[: len(old), columns] = False
        return replace(channel, free=free[:, 0]), z

    def _matching_offsets(self, channel: Channel) -> Integers:
        """For each new offset, the baseline's latest for the same thing at the same place, or -1."""
        keys = ["offset_of", "source", "station", "place"]
        old, new = (_keyed(offset_labels(each.network)) for each in (self._channel, channel))
        pairs = new.merge(old, on=keys, suffixes=("", "_old"))
        moves = ~pairs["source"].isin([source.name for source in channel.store.sources if source.kind == "station"])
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


def _shared_times(group: TermGroup, old_group: TermGroup, old_block: Floats) -> Floats:
    if isinstance(group.time, Knots) and isinstance(old_group.time, Knots):
        return old_block[group.time.first_knot - old_group.time.first_knot :]
    return old_block
