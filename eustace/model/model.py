"""The whole model: y = T(s, t) + J_beta beta + e_c + e_u, with T = T_clim + T_large + T_local."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from eustace.errors import EustaceError
from eustace.mesh.triangulation import icosphere
from eustace.model.background import Background
from eustace.model.biases import Biases
from eustace.model.climatology import Climatology
from eustace.model.component import Component, Domain, Term
from eustace.model.covariates import COVARIATES, DEPARTURE_COVARIATES
from eustace.model.fields import VaryingMatern
from eustace.model.large_scale import LargeScale
from eustace.model.local import Local
from eustace.model.meshes import Meshes
from eustace.model.noise import Noise
from eustace.model.settings import FieldSettings, ModelSettings
from eustace.model.warming import Warming


@dataclass(frozen=True, eq=False, init=False)
class Model:
    """Observations as the sum of independent Gaussian `components` and noise. It holds no data; `backfit` solves it.

    `noise` is the standard deviation of each observation's own error, in the observations' unit: one number, or one
    for each source's name or kind. A row's stated `uncertainty` is added to it in quadrature.

    Every field is interpolated to the finest of the components' meshes before it is read.
    """

    components: tuple[Component, ...]
    noise: Noise
    meshes: Meshes

    def __init__(
        self,
        components: Sequence[Component],
        noise: float | Mapping[str, float] | Noise = 1.0,
        *,
        meshes: Meshes | None = None,
    ) -> None:
        if strays := [each for each in components if not isinstance(each, Component)]:
            raise EustaceError(f"a {type(strays[0]).__name__} is not a component; put a field in Local or Climatology")
        if sum(isinstance(each, LargeScale) and each.model == "factors" for each in components) > 1:
            raise EustaceError('only one large-scale term can have model = "factors"')
        # Without offsets, a model still has the correlated and systematic errors that rows state.
        has_biases = any(isinstance(each, Biases) for each in components)
        finest = max((field.mesh for each in components for field in each.fields), key=len, default=icosphere(0))
        object.__setattr__(self, "components", (*components, *([] if has_biases else [Biases(0.0)])))
        object.__setattr__(self, "noise", noise if isinstance(noise, Noise) else Noise.of(noise))
        object.__setattr__(self, "meshes", meshes or Meshes.around(finest))

    @classmethod
    def configured(cls, settings: ModelSettings, meshes: Meshes, background: Background | None = None) -> "Model":
        """The model that a configuration describes."""

        def fields(tables: Mapping[str, FieldSettings]) -> dict[str, VaryingMatern]:
            return {name: table.field(meshes) for name, table in tables.items() if table.is_on}

        climate, timing = settings.climatology, {"range_days", "step_days", "model", "degree", "factors"}
        daily = fields({"local": settings.daily["local"], **settings.daily})
        components = [
            Climatology(
                fields(climate.fields),
                climate.harmonics,
                fields(climate.seasonal),
                (DEPARTURE_COVARIATES if background else COVARIATES) | climate.covariates,
                background=background,
                sea_sd=climate.sea_sd_k,
            ),
            *(
                LargeScale(field, label=name, **settings.large_scale[name].model_dump(include=timing))
                for name, field in fields(settings.large_scale).items()
            ),
            *(
                [Warming(climate.warming_sd_k, climate.warming_range_days, climate.warming_spread)]
                if climate.warming_sd_k
                else []
            ),
            Local(daily, persistence_days={name: settings.daily[name].persistence_days for name in daily}),
            Biases(settings.sources, harmonics=climate.harmonics, island_sd=climate.island_sd_k),
        ]
        return cls(components, Noise.configured(settings), meshes=meshes)

    @property
    def biases(self) -> Biases:
        return next(each for each in self.components if isinstance(each, Biases))

    @property
    def background(self) -> Background | None:
        return next((each.background for each in self.components if isinstance(each, Climatology)), None)

    @property
    def allows_short_cuts(self) -> bool:
        """Those that move an sd by a per cent or two. Version 0.1 had neither them nor a background."""
        return self.background is not None

    @property
    def factor_model(self) -> LargeScale | None:
        """The component that makes the model non-linear, if there is one."""
        return next(
            (each for each in self.components if isinstance(each, LargeScale) and each.model == "factors"), None
        )

    def terms(self, domain: Domain, channel: int = 0) -> list[Term]:
        """Every component's terms, with the biases last, and at least one that is daily."""
        terms = [
            replace(term, component=each.name, channel=channel)
            for each in sorted(self.components, key=lambda each: each is self.biases)
            for term in each.terms(domain)
        ]
        if finer := [term for term in terms if term.field and len(term.field.mesh) > len(self.meshes.main)]:
            raise EustaceError(f"{finer[0].name!r} has the finest mesh, so list it in its component's `fields`")
        name, count = Counter((term.name, term.is_daily) for term in terms).most_common(1)[0]
        if count > 1:
            raise EustaceError(
                f"{count} of the model's terms are named {name[0]!r}; give each a name or label of its own"
            )
        if not any(term.is_daily and term.source is None for term in terms):
            # A day needs an unknown to factorise.
            terms.append(Term("nothing", 1.0, lambda rows: np.zeros(len(rows)), "daily", is_bias=True, channel=channel))
        return terms
