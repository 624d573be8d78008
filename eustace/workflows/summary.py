"""The tables and the summary that close a run."""

import logging

import numpy as np
import pandas as pd

from eustace.analysis.solution import Solution
from eustace.analysis.system import Channel
from eustace.arrays import Floats
from eustace.model.biases import HEATING, offset_labels
from eustace.model.dates import date_of
from eustace.observations.formats.csv_writing import write_csv
from eustace.runtime.files import read_json, write_json
from eustace.runtime.folder import SUMMARY_VERSION
from eustace.runtime.memory import peak_bytes
from eustace.runtime.ranks import Ranks
from eustace.workflows.factor_file import write_factors
from eustace.workflows.run_folder import STATE_VERSION, RunFolder

log = logging.getLogger(__name__)


def write_summary(folder: RunFolder, solution: Solution, seconds: dict[str, float], ranks: Ranks) -> None:
    """`summary.json` comes last, so it marks a finished run."""
    if ranks.agree(folder.summary_path.exists()):
        log.info("%s is complete", folder.path)
        return
    peak_gb = round(max(ranks.gather(peak_bytes())) / 1e9, 2)

    def write() -> None:
        system, first, convergence = solution.system, solution.system.channels[0], solution.convergence
        gross = pd.concat([_gross_errors(channel) for channel in system.channels])
        removed = int(np.isinf(first.adjustments.extra_variance).sum())
        write_csv(folder.path / "offsets.csv", _offsets(folder.holding(solution, folder.days[:1], every_platform=True)))
        if first.factors:
            write_factors(solution, folder.path / "factors.nc")
        write_csv(folder.path / "gross_errors.csv", gross)
        reading = read_json(folder.reading_path, version=STATE_VERSION)
        summary = {
            "variable": folder.config.variable,
            "joint": folder.config.joint,
            "start": str(date_of(folder.days[0])),
            "end": str(date_of(folder.days[-1])),
            "days_without_observations": len(folder.days) - len(system.observed_days),
            "converged": solution.converged,
            "passes": convergence.passes,
            "coarse_passes": convergence.coarse_passes,
            "linearisation_converged": system.is_settled,
            "error_k": round(float(convergence.error_k[0]), 5),
            "draws_error_k": round(float(convergence.error_k[1:].max()), 5),
            "read_as": reading.get("read_as"),
            "rows_read": reading["rows_read"],
            "rows_merged": reading["rows_merged"],
            "rows_used": system.store.rows + system.store.months.rows - removed,
            "rows_dropped": reading["rows_dropped"] | ({"gross error": removed} if removed else {}),
            "rows_downweighted": len(first.adjustments.day) - removed,
            "timings": {f"{stage}_s": elapsed for stage, elapsed in seconds.items()},
            "ranks": ranks.size,
            "peak_memory_gb": peak_gb,
        }
        write_json(folder.summary_path, summary, version=SUMMARY_VERSION)

    ranks.on_root(write)
    log.info("Wrote %d days to %s", len(folder.days), folder.path)


def warn_unless_converged(folder: RunFolder) -> None:
    summary = read_json(folder.summary_path, version=SUMMARY_VERSION)
    if not summary["linearisation_converged"]:
        log.warning(
            "Warning: the factors, or the ranges at lone extremes, did not converge. Raise solver.max_passes, and run "
            "again in a new folder."
        )
    elif not summary["converged"]:
        log.warning(
            "Warning: backfitting did not converge. After %d passes the maps may be %.2g K from the solution, against "
            "a tolerance of %g K. Raise solver.max_passes, and run again in a new folder.",
            summary["passes"], max(summary["error_k"], summary["draws_error_k"]), folder.config.solver.tolerance_k,
        )  # fmt: skip


def _offsets(solution: Solution) -> pd.DataFrame:
    pairs = zip(
        solution.system.channels, solution.system.split(solution.z[:, : 1 + solution.draws].copy()), strict=True
    )
    tables = {channel.variables[0]: _channel_offsets(channel, own) for channel, own in pairs}
    table = pd.concat([table.assign(variable=name) for name, table in tables.items()])
    return table if len(tables) > 1 else table.drop(columns="variable")


def _channel_offsets(channel: Channel, z: Floats) -> pd.DataFrame:
    labels, offsets = offset_labels(channel.network), channel.slow.offsets(z)
    for source in channel.network.sources:
        if channel.model.biases.is_heated(source):
            labels.loc[len(labels), ["offset_of", "source"]] = "heating", source.name
            offsets = np.vstack([offsets, channel.slow.unknowns(z, HEATING.format(source.name))[0]])
    spread = np.sqrt(((offsets[:, 1:] - offsets[:, :1]) ** 2).mean(axis=1))
    table = labels[["offset_of", "source", "station", "lat", "lon", "elevation"]].assign(
        first_date=pd.to_datetime(labels["first_day"].to_numpy().astype("datetime64[D]")),
        last_date=pd.to_datetime(labels["last_day"].to_numpy().astype("datetime64[D]")),
        values=labels["count"].astype("Int64"),
        offset=offsets[:, 0].round(3),
        offset_sd=spread.round(3),
        noise_factor=pd.Series(np.sqrt(channel.adjustments.noise_scale).round(2)),
    )
    return table[table["offset_sd"] > 0]


def _gross_errors(channel: Channel) -> pd.DataFrame:
    adjustments, tables = channel.adjustments, []
    gross = np.isinf(adjustments.extra_variance)
    for number, rows in pd.Series(adjustments.row[gross]).groupby(adjustments.day[gross]):
        for store, own in ((channel.store, rows.to_numpy()), (channel.store.months, ~rows.to_numpy())):
            if (own >= 0).any():
                tables.append(channel.table(int(number), store.day(int(number)).take(own[own >= 0])))
    return pd.concat(tables) if tables else channel.table(0, channel.store.day(0).take(np.zeros(0, int)))
