"""The correlograms and their fits, drawn."""

import numpy as np
from matplotlib.figure import Figure

from eustace.estimators.correlation.analysis import Correlograms


def draw(found: Correlograms) -> Figure:
    """One panel a fitted form, with the same points in each."""
    model = found.energy_balance
    scales = {
        f"λ = {model.length_km:,.0f} km": model.length_km,
        f"τ = {model.relaxation_days:.3g} days": model.relaxation_days,
    }
    title = ", ".join(["Energy balance", *(text for text, value in scales.items() if np.isfinite(value))])
    forms = {"energy_balance": title, "exponential": "Exponential", "spherical": "Spherical"}
    figure = Figure(figsize=(13, 4.4), layout="constrained")
    for axes, (form, title) in zip(figure.subplots(1, 3, sharey=True), forms.items(), strict=True):
        for period, bins in found.bins.groupby("period", sort=False):
            length_km = found.lengths.decorrelation_km[period]
            label = f"{period} means" + (f": 1/e at {length_km:,.0f} km" if np.isfinite(length_km) else "")
            (line,) = axes.plot(bins.distance_km, bins[form], linewidth=1.2)
            size = 3 + 20 * bins.pairs / bins.pairs.max()
            axes.scatter(
                bins.distance_km, bins.correlation, size, color=line.get_color(), alpha=0.7, linewidths=0, label=label
            )
        axes.axhline(1 / np.e, color="0.5", linestyle=":", linewidth=1)
        axes.axhline(0, color="0.5", linewidth=0.6)
        axes.set(title=title, xlabel="Distance (km)", xlim=(0, None), ylim=(None, 1))
    figure.axes[0].set_ylabel("Correlation (larger points have more pairs)")
    figure.axes[0].legend(frameon=False, loc="upper right")
    return figure
