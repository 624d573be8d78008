"""The climatology: T_clim(s, t) = T_covariate(s) + T_seasonal(s, t)."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
from scipy import sparse

from eustace.errors import EustaceError
from eustace.gmrf.matern import Matern
from eustace.linalg.products import without_zeros
from eustace.mesh.triangulation import Mesh
from eustace.model.background import Background
from eustace.model.component import Component, Domain, Term
from eustace.model.covariates import COVARIATES
from eustace.model.fields import VaryingMatern
from eustace.model.sites import Sites
from eustace.model.time_bases import Harmonics

Fields = Mesh | Matern | Mapping[str, Matern | VaryingMatern]
# The field that a bare mesh stands for.
USUAL_SD, USUAL_RANGE_KM = 3.0, 2000.0
MOST_HARMONICS = 6


@dataclass(frozen=True, eq=False)
class Climatology(Component):
    """What repeats from year to year: covariates, fields that never change, and a seasonal cycle.

        T_clim(s, t) = sum_k f_k(s) w_k + u_0(s) + sum_l [u_l(s) sin(2 pi l t) + v_l(s) cos(2 pi l t)] / l

    `constant` gives u_0: a `Matern` field, several by name, or a mesh, for an sd of 3 and a range of 2,000 km.
    `seasonal` gives the prior of each u_l and v_l in the same way, by default that of u_0. Each of the `harmonics`
    also has its own coefficients of the covariates, and is centred on the days that are analysed.

    `covariates` maps the names of those to use to the prior mean and sd of w_k. The default is all of them, with priors
    for air temperature in degrees C; `{"one": (0, 100)}` is an unknown constant alone.
    """

    constant: Fields
    harmonics: int = 0
    seasonal: Fields | None = None
    covariates: Mapping[str, tuple[float, float]] | None = None
    _: KW_ONLY
    background: Background | None = None
    """The prior mean. Its uncertainty scales the field that is named "background"."""
    sea_sd: float = 0.0
    """Of an error in the background that the whole sea shares."""
    name = "climatology"

    def __post_init__(self) -> None:
        if self.harmonics not in range(MOST_HARMONICS + 1):
            raise EustaceError(f"harmonics must be a whole number from 0 to {MOST_HARMONICS}, not {self.harmonics!r}")
        if unknown := set(self.covariates or ()) - set(COVARIATES):
            raise EustaceError(f"{min(unknown)!r} is not a covariate; they are {', '.join(COVARIATES)}")

    @property
    def fields(self) -> Sequence[VaryingMatern]:
        return [*_named(self.constant).values(), *_named(self.seasonal or {}).values()]

    def terms(self, domain: Domain) -> Sequence[Term]:
        priors = COVARIATES if self.covariates is None else self.covariates
        columns, (mean, sd) = (
            [list(COVARIATES).index(name) for name in priors],
            np.reshape([*priors.values()], (-1, 2)).T,
        )

        def design(sites: Sites) -> sparse.csr_array:
            is_whole = columns == list(range(len(COVARIATES)))
            return without_zeros(sites.covariates if is_whole else sites.covariates[:, columns])

        terms = [Term("covariates", sd, design, mean=mean)]
        for name, field in _named(self.constant).items():
            terms.append(
                Term(f"field {name}", replace(field, scale=self.background) if name == "background" else field)
            )
        if self.sea_sd:
            terms.append(Term("sea", self.sea_sd, lambda sites: 1 - sites.covariate("land")))
        if self.harmonics:
            time = Harmonics(self.harmonics, domain.span.first_day, domain.span.last_day)
            fields = _named(self.constant if self.seasonal is None else self.seasonal)
            terms += [Term("seasonal covariates", sd, design, time)]
            terms += [Term(f"seasonal field {name}", field, time=time) for name, field in fields.items()]
        return [term for term in terms if term.size]


def _named(fields: Fields) -> dict[str, VaryingMatern]:
    if isinstance(fields, Mesh):
        fields = Matern(fields, USUAL_SD, USUAL_RANGE_KM)
    named = fields if isinstance(fields, Mapping) else {"offset": fields}
    return {name: VaryingMatern.of(field) for name, field in named.items()}
