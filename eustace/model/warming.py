"""The warming of the whole globe since the background's period."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from eustace.arrays import Floats
from eustace.model.component import Component, Domain, Term
from eustace.model.sites import Sites
from eustace.model.time_bases import Knots

# The local warming for each kelvin of the global mean, by the `predictors`. From runs/warming_pattern.py.
PATTERN = (0.78, 0.68, 1.8)
STEP_DAYS = 730


@dataclass(frozen=True)
class Warming(Component):
    """One slow series h(t), with the prior `sd_k`, times a pattern that is largest on land and in the Arctic.

    With a `range_days` of centuries it is nearly a random walk, so that no amount of warming is drawn back to zero.
    A further series for each of the pattern's three parts, `spread` times as large, lets a long record change it.
    """

    sd_k: float
    range_days: float
    spread: float = 0.0
    name = "large_scale"

    def terms(self, domain: Domain) -> Sequence[Term]:
        knots = Knots(STEP_DAYS, self.range_days, domain.span.knots_first_day, domain.span.knots_last_day)
        if not self.spread:
            return [Term("warming", self.sd_k, _pattern, knots)]
        return [Term("warming", self.sd_k * np.array([1, *[self.spread] * 3]), patterns, knots)]


def predictors(lat: Floats, land: Floats) -> Floats:
    """(places, 3): a constant, the land fraction, and one that rises from nearly 0 at 45 N to 1 at the pole."""
    return np.column_stack([np.ones(len(lat)), land, np.maximum(np.sin(np.radians(lat)), 0) ** 8])


def _pattern(sites: Sites) -> Floats:
    return predictors(sites.lat, sites.covariate("land")) @ PATTERN


def patterns(sites: Sites) -> Floats:
    """(sites, 4): the pattern of a long record, then each of its predictors.

    They are smooth, or its many stations would judge h(t) by fine detail, where their own drifts swamp the warming.
    """
    parts = predictors(sites.lat, sites.places.land_within_500_km)
    return np.column_stack([parts @ PATTERN, parts])
