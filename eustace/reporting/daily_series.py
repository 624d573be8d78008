"""A daily analysis through time, at a cost and a size that do not grow with its length."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from eustace.products.regions import Region
from eustace.reporting import results
from eustace.reporting.page import Block
from eustace.reporting.pictures import chart, interval

# Beyond this many days, a chart of them all shows only the seasons.
MOST_DAYS = 1830
SAMPLED_DAYS = 60
INFLUENCES = (0.1, 0.5)
NAMES = {"northern": "northern hemisphere", "southern": "southern hemisphere", "region_land": "the region's land"}


def area_means(path: Path, variables: list[str], shown: np.datetime64) -> list[Block]:
    table = results.read_table(path, "date")
    with results.reading(path):
        table = table.set_index(table.pop("date").to_numpy(str).astype("datetime64[s]")).astype(float)
    table = table.dropna(axis=1, how="all")
    regions = [name for name in table if f"{name}_sd" in table and not name.startswith("tas")]
    # A joint run's other variables are shown for the whole grid alone.
    columns = {region: (variables[0], region) for region in regions}
    columns |= {f"{name}_{regions[0]}": (name, regions[0]) for name in variables[1:]}
    return [
        picture
        for column, (name, region) in columns.items()
        for picture in _charts(table[column], table[f"{column}_sd"], name, NAMES.get(region, region), shown)
    ]


def _charts(mean: pd.Series, sd: pd.Series, variable: str, region: str, shown: np.datetime64) -> Iterator[Block]:
    title, units, daily = f"{variable}, {region}", "K" if variable == "tasrange" else "°C", interval(mean, sd)
    if len(daily) > MOST_DAYS:
        years = daily.groupby(pd.DatetimeIndex(daily.index).year)
        caption = "Means of whole years. The band is the mean of the daily 90% intervals, which bounds the annual one."
        yield chart({"annual": years.mean()[years.size() >= 365]}, f"{title}: annual", units, caption)
        daily = daily[abs(daily.index - shown) <= np.timedelta64(183, "D")]
    yield chart({"daily": daily}, title, units, "Daily means, with their 90% intervals.")


def coverage(run: xr.Dataset, variable: str, counts: pd.Series) -> list[Block]:
    """`counts` are the observations of each day."""
    caption = f"Observations that passed quality control. {(counts == 0).sum():,} of {len(counts):,} days have none."
    if len(counts) > MOST_DAYS:
        caption, counts = f"{caption} Drawn as monthly means.", counts.resample("MS").mean()
    days = np.unique(np.linspace(0, run.sizes["time"] - 1, SAMPLED_DAYS).round().astype(int))
    areas = Region().cell_areas(run["latitude_bounds"].to_numpy(), run["longitude_bounds"].to_numpy())
    maps = (run[f"{variable}observationinfluence"][day].to_numpy() for day in days)
    shares = [[100 * np.average(each >= least, weights=areas) for least in INFLUENCES] for each in maps]
    table = pd.DataFrame(
        shares, run["time"].to_numpy()[days], [f"influence of {least} or more" for least in INFLUENCES]
    )
    sampled = f", on {len(days)} evenly spaced days" if len(days) < run.sizes["time"] else ""
    return [
        chart({"observations": counts}, "Observations", "a day", caption, ylim=(0, 1.08 * counts.max() + 1)),
        chart(
            {name: table[name] for name in table},
            "Area that the observations constrain",
            "% of the grid",
            f"The area in which the observation influence reaches each level{sampled}.",
            ylim=(0, 102),
        ),
    ]
