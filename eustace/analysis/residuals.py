"""How each of a day's observations sits with the analysis, and with what the day's others predict."""

import numpy as np
import pandas as pd

from eustace.analysis.solution import DaySolution

# Of the step that finds the slope of a row's scale.
STEP = 1e-4


def residual_table(solved: DaySolution) -> pd.DataFrame:
    """z is held at its mean. `loo_sd` is the leave-one-out residual's sd before screening doubted the row."""
    system, day, mean = solved.solution.system, solved.equations, solved.solution.mean
    x = (day.amplitude * solved.mean)[:, 0]
    design, weights = day.daily_design, 1 / day.noise_variance
    left = system.residuals(day, mean)[:, 0] - design @ solved.mean[:, 0]
    if day.is_sparse:
        variances = 1 / solved.posterior.solve_diagonal()
    else:
        # The maps have found this inverse already.
        variances = 1 / (weights - weights**2 * (day.prior.pattern.pairs(design) @ solved.inverse(design)))
    by_row, tables = np.stack([left, day.noise_variance, left * weights * variances, variances]), []
    for own, (channel, rows, extra) in zip(system.split(mean), system.channel_rows(day.number), strict=True):
        (residual, noise_variance, error, variance), by_row = np.split(by_row, [len(rows)], axis=1)
        field = channel.slow.to_rows(channel.slow.readers(rows, channel.number), day.number, own)[:, 0]
        field += day.daily.reader(rows, channel.number) @ x + channel.background(rows, day.number)
        value = rows.observations.value
        reported, stepped, analysis, fitted, predicted = (
            channel.as_reported(rows.observations, each)
            for each in (value, value - error + STEP, field, value - residual, value - error)
        )
        slope, sd = (stepped - predicted) / STEP, np.sqrt(variance - extra)
        figures = {
            "analysis": analysis,
            "bias": fitted - analysis,
            "residual": reported - fitted,
            "noise_sd": slope * np.sqrt(noise_variance),
            "loo_residual": reported - predicted,
            "loo_sd": slope * sd,
            "loo_z": error / sd,
        }
        tables.append((channel.table(day.number, rows.observations), pd.DataFrame(figures).round(3)))
    return pd.concat([pd.concat(parts, ignore_index=True) for parts in zip(*tables, strict=True)], axis=1)
