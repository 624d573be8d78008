"""The real record: its inputs, and its series and maps beside published ones.

    python runs/record.py inputs DATA FOLDER
    python runs/record.py land DATA RUN BERKELEY_RUN
    python runs/record.py globe DATA RUN

`inputs` writes the daily series and the ships' days for `eustace run`. The runs need `--reference 1961-1990`. The
pictures go to docs/pictures.
"""

from pathlib import Path

import measuring  # noqa: F401  # isort: skip

import numpy as np
import pandas as pd
import typer
import xarray as xr
from manual_pictures import save
from matplotlib.figure import Figure
from splits import long_series, ship_reports, timed

import eustace
from eustace.products.world_map import WorldMap

REFERENCE = slice(1961, 1990)
LAND_CREDIT = "Observations: CRUTEM3 (Met Office and CRU). Published series: Berkeley Earth"
CREDIT = "Observations: CRUTEM3, ECA&D, oldWeather, NOAA NCEI and BoM. Published series: Met Office; Cowtan and Way"
app = typer.Typer()


@app.command()
def inputs(data: Path, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    series = long_series(data)
    series["tas"].attrs["units"] = "degC"
    series.to_netcdf(folder / "ecad.nc")
    eustace.convert(timed(ship_reports(data))).to_csv(folder / "ships.csv", index=False)
    world = xr.open_dataset(data / "daily" / "history" / "world_long_daily_1850-2024.nc").drop_vars("source")
    world.sel(time=slice(None, "1990")).to_netcdf(folder / "world.nc")


def compare(run: Path, region: str, others: dict[str, pd.Series], late: slice, name: str, credit: str) -> pd.DataFrame:
    """Print and draw the run's annual anomalies beside the `others`, of which the first is the standard."""
    ours = pd.read_csv(run / "means_annual.csv", index_col="year")
    table = pd.DataFrame({"eustace run": ours[f"{region}_anomaly"], **others}).loc[ours.index]
    table, sd = table - table.loc[REFERENCE].mean(), ours[f"{region}_anomaly_sd"]
    differences = table.sub(table.iloc[:, 1], axis=0)
    figures = {
        "warming": table.loc[late].mean() - table.loc[1850:1899].mean(),
        "rms_since_1900": np.sqrt((differences.loc[1900:] ** 2).mean()),
        "sd_of_differences_since_1900": differences.loc[1900:].std(),
        "rms_before_1900": np.sqrt((differences.loc[:1899] ** 2).mean()),
        "in_our_95": table.sub(table.iloc[:, 0], axis=0).abs().lt(1.96 * sd, axis=0).mean(),
    }
    print(pd.DataFrame(figures).round(3).to_string())
    figure = Figure(figsize=(10, 4), layout="constrained")
    axes = table.plot(ax=figure.subplots(), linewidth=1, xlabel="", ylabel="K, from 1961-1990")
    axes.fill_between(table.index, table.iloc[:, 0] - 1.96 * sd, table.iloc[:, 0] + 1.96 * sd, alpha=0.2, linewidth=0)
    axes.set_title(f"Annual {region} mean, with the run's 95% interval")
    save(figure, name, credit)
    return table.assign(sd=sd)


def by_period(table: pd.DataFrame) -> None:
    periods = pd.cut(table.index, [1850, 1875, 1900, 1925, 1950, 1975, 2011], right=False)
    print(table.groupby(periods, observed=True).mean().round(3).to_string())


@app.command()
def land(data: Path, run: Path, berkeley: Path) -> None:
    """A run of CRUTEM3's stations, beside the other estimators' answers from them and Berkeley Earth's series."""
    rows = np.loadtxt(data / "monthly/series/berkeley_Full_TAVG_complete.txt", comments="%", usecols=(0, 2))
    gta1 = eustace.Gta1().fit(data / "monthly/crutem3_grid/crutem3_derived_5x5_monthly.nc").means().reset_index()
    others = {
        "Berkeley Earth, published": pd.Series(rows[:, 1]).groupby(rows[:, 0].astype(int)).mean(),
        "eustace berkeley": pd.read_csv(berkeley / "land_average_annual.csv", index_col="year")["anomaly"],
        "eustace gta1": gta1["gta1"].groupby(gta1["time"].astype(str).str[:4].astype(int)).mean(),
    }
    by_period(compare(run, "land", others, slice(1991, 2010), "land", LAND_CREDIT))


@app.command()
def globe(data: Path, run: Path) -> None:
    """A run with monthly maps, beside HadCRUT4 and Cowtan and Way. It also draws two of the months."""
    hadcrut = pd.read_csv(data / "monthly/series/HadCRUT.4.6.0.0.monthly_ns_avg.txt", sep=r"\s+", header=None)
    kriged = pd.read_csv(data / "monthly/series/had4_krig_annual_v2_0_0.txt", sep=r"\s+", header=None, index_col=0)
    others = {"Cowtan and Way": kriged[1], "HadCRUT4": hadcrut[1].groupby(hadcrut[0].str[:4].astype(int)).mean()}
    by_period(compare(run, "global", others, REFERENCE, "globe", CREDIT).assign(sd_of_cowtan_and_way=kriged[2]))
    maps = eustace.open_run(run, maps="monthly")
    world = WorldMap(maps["latitude"].to_numpy(), maps["longitude"].to_numpy(), 4, inches=6)
    for month, years in {"1878-02": slice("1861", "1890"), "1929-02": slice("1911", "1940")}.items():
        normal, own = maps["tas"].sel(time=years), maps.sel(time=month).squeeze("time")
        anomaly = own["tas"] - normal[normal["time"].dt.month == int(month[5:])].mean("time")
        world.field(anomaly.to_numpy(), f"{month}, less the mean of {years.start}-{years.stop}", "K", "signed")
        world.field(own["tasuncertainty"].to_numpy(), "Uncertainty of the month's map", "K", "positive")
    save(world.figure, "old_months", CREDIT)


if __name__ == "__main__":
    app()
