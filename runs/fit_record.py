"""Fit the large-scale terms, the warming and the error of a monthly mean to CRUTEM3's long stations.

    python runs/fit_record.py DATA [--years 1901 2000] [--out FILE]

The cosine transform in time makes a complete network's months nearly independent. Each band of frequencies then has
a covariance between stations that is the sum of every term's, times that term's power in the band, and the fit
maximises their likelihood. The daily fields are held as they are shipped. Each station also wanders and drifts on
its own, which stands for its breaks and is not kept.
"""

import argparse
from functools import cache
from pathlib import Path

from measuring import crutem3  # isort: skip

import numpy as np
from scipy import fft, linalg, optimize

from eustace.analysis.config import DEFAULTS, Request, write_table
from eustace.analysis.daily_prior import DailyPriors
from eustace.gmrf.matern import Matern
from eustace.model.component import Term
from eustace.model.dates import day_number, month_around, season_of
from eustace.model.meshes import Meshes
from eustace.model.persistence import variance_of_mean
from eustace.model.places import Places
from eustace.model.sites import Sites
from eustace.model.surface import Surface
from eustace.model.time_bases import Knots
from eustace.model.warming import STEP_DAYS, patterns

LEAST_COVERAGE, BOX_DEGREES, BANDS = 0.9, 5, 12
PREDICTORS = ("north", "polar", "land", "inland")
# The centre and the sd of each parameter's prior. All but the predictors' coefficients are fitted as logarithms.
PRIORS = {
    "monthly_sd_k": (0.3, 1),
    "drift_k": (0.02, 2),
    "wander_k": (0.2, 1),
    "wander_days": (700, 1),
    "warming_range_days": (1e6, 2),
}
PRIORS["warming_spread"] = 0.5, 1
# Each term's level and step_days, and the centres of its sd_k, range_km and range_days.
TERMS = {"months": (3, 30, 0.5, 4000, 135), "years": (2, 730, 0.3, 4000, 730), "decades": (2, 730, 0.3, 6000, 14_600)}
for term, (_, _, sd_k, range_km, range_days) in TERMS.items():
    PRIORS |= {f"{term} value": (sd_k, 1), f"{term} range_km": (range_km, 1), f"{term} range_days": (range_days, 0.5)}
    # Few stations are at sea, where these must not run wild.
    PRIORS |= {f"{term} {name}": (0, 0.3 if name == "land" else 1) for name in PREDICTORS}
IS_LOG = np.array([centre > 0 for centre, _ in PRIORS.values()])
CENTRE, SPREAD = np.array([(np.log(centre) if centre else 0, sd) for centre, sd in PRIORS.values()]).T

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("data", type=Path)
parser.add_argument("--years", type=int, nargs=2, default=(1901, 2000))
parser.add_argument("--out", type=Path, default=DEFAULTS / "record.toml")
given = parser.parse_args()

series = crutem3(given.data).sel(time=slice(*map(str, given.years)))
stations = series["tas"].notnull().mean("time").to_dataframe("coverage").reset_index()
stations = stations[stations["coverage"] >= LEAST_COVERAGE].sort_values("coverage", ascending=False, kind="stable")
stations = stations[~(stations[["lat", "lon"]] // BOX_DEGREES).duplicated()]
values = series["tas"].to_numpy()[:, stations.index].astype(float).reshape(-1, 12, len(stations))
values = (values - np.nanmean(values, axis=0)).reshape(-1, len(stations))
gaps, values = np.isnan(values), np.nan_to_num(values)
for _ in range(3):
    precision = np.linalg.inv(np.cov(values.T) + 0.1 * np.eye(len(stations)))
    for row, gap in zip(values, gaps, strict=True):
        row[gap] = -np.linalg.solve(precision[np.ix_(gap, gap)], precision[np.ix_(gap, ~gap)] @ row[~gap])
print(f"{len(stations)} stations, {len(values)} months")

config, meshes = Request(None, {"level": 5}).resolve(365 * 70), Meshes(5)
sites = Sites.at(Places(*(stations[name].to_numpy(float) for name in ("lat", "lon", "elevation"))), meshes.main)
months = [month_around(day_number(str(time)[:10])) for time in series["time"].to_numpy()]
daily = DailyPriors(meshes, None).of(
    [
        Term(name, each.field(meshes), time="daily", persistence_days=each.persistence_days)
        for name, each in config.daily.items()
    ]
)
weather, noise = np.zeros((len(sites),) * 2), config.sources["station"]
for season in (season_of(month[15]) for month in months[:12]):
    weather += daily.gmrf(season).covariance(daily.scaled(daily.matrix(sites), season, 30)) / 12
    share = variance_of_mean(noise.noise_persistence_days.at(sites.places, season), 30)
    weather += np.diag(share * noise.noise_sd_k.at(sites.places, season) ** 2) / 12

# The mean and the seasonal cycle have been removed.
frequencies = np.arange(1, len(values))
frequencies = frequencies[(frequencies == 1) | ((frequencies + 1) % (len(values) // 6) > 2)]
bands = [each for each in np.split(frequencies, np.geomspace(2, len(frequencies), BANDS)[:-1].astype(int)) if len(each)]
cosines = fft.dct(np.eye(len(values)), axis=0, norm="ortho")
samples = [(own := cosines[band] @ values).T @ own / len(band) for band in bands]


@cache
def transformed_knots(step_days: int) -> np.ndarray:
    knots = Knots(step_days, 1, months[0][0], months[-1][-1])
    return cosines @ np.array([knots.table(np.array(month)).mean(axis=0) for month in months])


@cache
def power(step_days: int, range_days: float) -> np.ndarray:
    table = transformed_knots(step_days)
    correlation = linalg.toeplitz(np.exp(-2 * step_days * np.arange(table.shape[1]) / range_days))
    by_frequency = np.einsum("ij,ij->i", table @ correlation, table)
    return np.array([by_frequency[band].mean() for band in bands])


@cache
def unit_covariance(level: int, range_km: float) -> np.ndarray:
    return np.linalg.inv(Matern(meshes.level(level), 1.0, range_km).precision.toarray())


def surface(found: dict[str, float], term: str) -> Surface:
    return Surface(value=found[f"{term} value"], coefficients={name: found[f"{term} {name}"] for name in PREDICTORS})


def named(vector: np.ndarray) -> dict[str, float]:
    return dict(zip(PRIORS, np.where(IS_LOG, np.exp(vector), vector).tolist(), strict=True))


def parts(vector: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each term's power in the bands, and its covariance between the stations."""
    found, white = named(vector), np.eye(len(sites))
    drift = np.array([np.mean((2 * np.sin(np.pi * band / len(values) / 2)) ** -2) for band in bands])
    warming = config.climatology.warming_sd_k * patterns(sites) * [1, *[found["warming_spread"]] * 3]
    terms = [
        (np.ones(len(bands)), weather + found["monthly_sd_k"] ** 2 * white),
        (found["drift_k"] ** 2 * drift + found["wander_k"] ** 2 * power(30, found["wander_days"]), white),
        (power(STEP_DAYS, found["warming_range_days"]), warming @ warming.T),
    ]
    for term, (level, step_days, *_) in TERMS.items():
        mesh = meshes.level(level)
        design = (sites.weights @ meshes.main.lift_from(mesh) * surface(found, term).on(mesh, 0.0)).tocsr()
        covariance = design @ (design @ unit_covariance(level, found[f"{term} range_km"])).T
        terms.append((power(step_days, found[f"{term} range_days"]), covariance))
    return terms


def objective(scaled: np.ndarray) -> tuple[float, np.ndarray]:
    vector = CENTRE + SPREAD * scaled
    terms, total, pulls = parts(vector), scaled @ scaled / 2, []
    for index, (band, sample) in enumerate(zip(bands, samples, strict=True)):
        factor = linalg.cho_factor(sum(powers[index] * covariance for powers, covariance in terms))
        inverse = linalg.cho_solve(factor, np.eye(len(sites)))
        total += len(band) * (np.log(np.diag(factor[0])).sum() + np.vdot(inverse, sample) / 2)
        pulls.append(len(band) * (inverse - inverse @ sample @ inverse).ravel() / 2)

    def linear(terms: list[tuple[np.ndarray, np.ndarray]], pulls: np.ndarray = np.array(pulls)) -> float:  # noqa: B008
        return sum(powers @ (pulls @ covariance.ravel()) for powers, covariance in terms)

    changes = np.array([linear(parts(vector + step)) for step in 1e-5 * np.diag(SPREAD)]) - linear(terms)
    return total / len(values), (scaled + changes / 1e-5) / len(values)


best = optimize.minimize(objective, np.zeros(len(PRIORS)), jac=True, method="BFGS", options={"gtol": 2e-3})
found = {name: float(f"{value:.3g}") for name, value in named(CENTRE + SPREAD * best.x).items()}
print(best.message, round(best.fun * len(values), 1), found)
large_scale = {
    term: {"level": level, "step_days": step_days, "sd_k": surface(found, term).model_dump()}
    | {name: found[f"{term} {name}"] for name in ("range_km", "range_days")}
    for term, (level, step_days, *_) in TERMS.items()
}
warming = {"warming_sd_k": config.climatology.warming_sd_k}
warming |= {name: found[name] for name in ("warming_range_days", "warming_spread")}
table = {
    # The analysis has no term for a station's wandering, so that counts as error.
    "sources": {"station": {"monthly_sd_k": round(float(np.hypot(found["monthly_sd_k"], found["wander_k"])), 2)}},
    "large_scale": {"years": large_scale["years"] | {"sd_k": 0}},
    "long": {"climatology": warming, "large_scale": large_scale},
}
write_table(given.out, table, "Fitted by runs/fit_record.py. The table `long` is for runs of over ten years.")
