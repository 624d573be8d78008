"""Observations simulated from the model itself, with the truth behind them."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from eustace.analysis.assembly import build_meshes, build_system
from eustace.analysis.background import background_of
from eustace.analysis.cells import cell_sites
from eustace.analysis.config import Config, merged
from eustace.analysis.ingest import period, temporary_store
from eustace.analysis.layers import Layers, SiteReader
from eustace.analysis.passes import MEAN, perturbations
from eustace.analysis.slow_prior import SlowPrior
from eustace.arrays import Floats
from eustace.linalg.factor import factorise
from eustace.model.covariates import COVARIATES
from eustace.model.dates import Span
from eustace.runtime.ranks import Ranks
from eustace.runtime.streams import stream

STATED = ("uncertainty", "uncertainty_correlated", "uncertainty_systematic")
# The truth has the streams of a member that no analysis has.
TRUTH = MEAN - 1
EVERY_ROW = {"quality": {"duplicates": False, "stuck": False}, "solver": {"merge_satellites": False}}


def simulate(
    network: pd.DataFrame, config: Config, seed: int, *, covariate_scale: float
) -> tuple[pd.DataFrame, xr.DataArray]:
    """An observation table for the dates and places of `network`, and the true cell means in degrees C.

    `covariate_scale` narrows the prior of the covariates' coefficients, whose full breadth makes impossible planets.
    """
    config = Config.model_validate(merged(config.table(), EVERY_ROW))
    with temporary_store(network.assign(**{config.variable: 0.0}), config, Ranks(), None) as store:
        days = period(config, store)
        system = build_system(config, build_meshes(config), store, Span.of(days[0], days[-1]), background_of(config))
        z = _prior_draw(system.slow, seed)
        z[: len(COVARIATES)] -= (1 - covariate_scale) * (z - system.slow.mean)[: len(COVARIATES)]
        layers, tables, maps = Layers(system), [], []
        reader = SiteReader(system, layers, cell_sites(config.output_grid(), system.meshes.main))
        for number in system.span.days:
            day, random = system.day(number), stream(seed, "truth", number)
            if day.is_persistent:
                noise, forcing = perturbations(day, seed, "truth", [TRUTH])
                x = day.prior.factor.solve(forcing)
            else:
                x = day.prior.factor.sample(random.standard_normal((day.daily_design.shape[1], 1)))
                noise = random.normal(0, np.sqrt(day.noise_variance))[:, None]
            values = (system.slow.to_rows(day.slow_designs, number, z) + day.daily_design @ x + noise)[:, 0]
            # The day holds zeros less the background.
            values -= day.values
            observed = store.day(number)
            stated = {name: getattr(observed, name) for name in STATED}
            lengths = np.array([source.correlation_km or np.nan for source in store.sources])[observed.source]
            tables.append(system.table(number, observed).assign(**stated, correlation_km=lengths))
            tables[-1][config.variable] = values.round(2)
            stack = np.zeros((layers.size, 1))
            layers.add_slow(number, z, stack)
            layers.add_daily(day.daily, day.amplitude * x, stack)
            maps.append(
                (reader.matrices[0] @ stack[:, 0] + reader.background(number)).reshape(config.output_grid().shape)
            )
    table = pd.concat(tables, ignore_index=True).dropna(axis=1, how="all")
    return table, xr.DataArray(np.array(maps), dims=("time", "latitude", "longitude"))


def _prior_draw(slow: SlowPrior, seed: int) -> Floats:
    blocks = [sum(sparse.kron(time, space) for time, space in group.precision) for group in slow.groups]
    normals = stream(seed, "truth").standard_normal((slow.size, 1))
    return slow.mean + factorise(sparse.block_diag(blocks, "csr")).sample(normals)
