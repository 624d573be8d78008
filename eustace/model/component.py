"""The components of the linear model y = J u + e, with the prior u ~ N(mu, Q^-1)."""

import datetime
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from eustace.arrays import Floats
from eustace.errors import EustaceError
from eustace.gmrf.diffusion import KroneckerSum
from eustace.gmrf.matern import Matern
from eustace.linalg.products import scale_rows, without_zeros
from eustace.mesh.triangulation import Mesh
from eustace.model.dates import Span, date_of
from eustace.model.fields import VaryingMatern
from eustace.model.meshes import Meshes
from eustace.model.network import Network
from eustace.model.sites import Sites
from eustace.model.surface import Surface
from eustace.model.time_bases import Constant, DateFunctions, TimeBasis

if TYPE_CHECKING:
    from eustace.model.large_scale import Factors


@dataclass(frozen=True, eq=False)
class Domain:
    """The meshes, days and network that a model is applied to, and what has been learnt before the main solve.

    `offset_scale` multiplies the variance of each platform's offset. An sd of `negligible_sd` changes no result.
    """

    meshes: Meshes
    span: Span
    network: Network
    offset_scale: Floats
    negligible_sd: float
    factors: "Factors | None" = None

    @property
    def first_date(self) -> datetime.date:
        return date_of(self.span.first_day)

    @property
    def last_date(self) -> datetime.date:
        return date_of(self.span.last_day)


class Component(ABC):
    """A named part of the model: a sum of `Term`s, which may depend on the days and the network that it meets."""

    name: str

    @abstractmethod
    def terms(self, domain: Domain) -> Sequence["Term"]:
        """Its terms for these meshes, days and platforms. No two in a model may have the same name."""

    @property
    def fields(self) -> Sequence[Matern | VaryingMatern]:
        """Its terms' fields. The finest mesh among all the components' is the model's main one."""
        return ()


@dataclass(frozen=True, eq=False)
class Term(Component):
    """One term of y = J u + e: a prior, a design in space, and functions of time.

    `prior` is the standard deviation of each of k independent coefficients, whose mean is `mean`; or a `Matern` field.

    `design` takes sites, which have `lat`, `lon` and `covariate(name)`. For coefficients it returns the matrix
    (sites, k) that they multiply; for a field, the factor (sites,) on the field at each site. By default it is 1.

    `time` is "constant"; or "daily", for independent unknowns each day; or a function from a date to m numbers, each
    of which multiplies an independent copy of the unknowns.

    A term that `is_bias` is part of the observations, but is left out of the maps and predictions.
    """

    name: str
    prior: ArrayLike | Matern | VaryingMatern
    design: Callable[[Any], ArrayLike | sparse.sparray] | None = None
    time: Literal["constant", "daily"] | Callable[[datetime.date], ArrayLike] | TimeBasis = "constant"
    _: KW_ONLY
    mean: ArrayLike = 0.0
    is_bias: bool = False

    # The rest is for the package's own components.
    component: str = ""
    channel: int = 0
    """In a joint analysis, 0 is the mean and 1 the diurnal range."""
    source: int | None = None
    """Of a bias: the only source whose rows have it."""
    platforms: int = 0
    """Of offsets: how many of its first unknowns belong each to one platform."""
    patterns: sparse.csr_array | None = None
    """(vertices of the main mesh, k): the field that each coefficient multiplies."""
    space_time_root: KroneckerSum | None = None
    """R with Q = R'R, for a prior that is not a product of one in time and one in space."""
    persistence_days: Surface | None = None
    """Of a daily field: the e-folding time of its correlation from day to day, in the draws and the members."""

    def __post_init__(self) -> None:
        if isinstance(self.time, str) and self.time not in ("constant", "daily"):
            raise EustaceError(f"the time of {self.name!r} must be 'constant', 'daily' or a function of the date")
        if self.is_daily and np.any(self.mean):
            raise EustaceError(f"{self.name!r} is daily, so its mean is zero; put the mean in a constant term")
        if self.field and np.any(self.mean) and not isinstance(self.time, TimeBasis):
            raise EustaceError(f"{self.name!r} is a field, so its mean is zero; put the mean in a term of its own")
        if not self.field and not (np.isfinite(self._sd) & (self._sd > 0)).all():
            raise EustaceError(f"the prior of {self.name!r} must be a Matern field, or standard deviations above zero")

    def terms(self, domain: Domain) -> Sequence["Term"]:
        return [self]

    @property
    def fields(self) -> Sequence[VaryingMatern]:
        return [self.field] if self.field else []

    @cached_property
    def field(self) -> VaryingMatern | None:
        return VaryingMatern.of(self.prior) if isinstance(self.prior, Matern | VaryingMatern) else None

    @property
    def _sd(self) -> Floats:
        return np.array(self.prior, float).ravel()

    @cached_property
    def size(self) -> int:
        """The number of unknowns for one function of time."""
        return self.field.parts * len(self.field.mesh) if self.field else len(self._sd)

    @property
    def is_daily(self) -> bool:
        return self.time == "daily"

    @property
    def is_plain_field(self) -> bool:
        """Whether it is a field on the main mesh that no factor multiplies."""
        return self.design is None and (self.field.times == "one" if self.field else self.patterns is not None)

    def time_basis(self, span: Span) -> TimeBasis:
        """Of a term that is not daily."""
        if isinstance(self.time, TimeBasis):
            return self.time
        return Constant() if isinstance(self.time, str) else DateFunctions(self.time, span.first_day)

    def root(self, season: float, mesh: Mesh | None = None) -> sparse.csr_array:
        """R with Q = R'R in space. A field's is on `mesh`, by default its own."""
        return self.field.root(season, mesh) if self.field else sparse.diags_array(1 / self._sd, format="csr")

    def amplitude(self, season: float) -> Floats:
        """The factor between each unknown and the value that `matrix` reads."""
        return self.field.amplitude(season) if self.field else np.ones(self.size)

    def lift(self, main: Mesh) -> sparse.csr_array | None:
        """The matrix (vertices, unknowns) that gives the term on the main mesh, or None if it lives on no mesh."""
        return self.field.lift(main) if self.field else self.patterns

    def matrix(self, sites: Sites) -> sparse.csr_array:
        """J in space, with shape (sites, unknowns). The sites of a bias are `Rows`."""
        if (lift := self.lift(sites.mesh)) is None:
            given = self._designed(sites, (len(sites), self.size))
            return (
                sparse.csr_array(given, dtype=np.result_type(given.dtype, np.float32))
                if sparse.issparse(given)
                else without_zeros(given)
            )
        if self.is_plain_field:
            is_main = self.field and self.field.mesh is sites.mesh and self.field.parts == 1
            return sites.weights if is_main else sites.weights @ lift
        factor = sites.covariate(self.field.times if self.field else "one") * self._designed(sites, (len(sites),))
        return scale_rows(sites.weights, factor) @ lift

    def reader(self, sites: Sites, channel: int = 0) -> sparse.csr_array:
        """The part of `matrix` that belongs to a channel's true field."""
        is_seen = not self.is_bias and channel == self.channel
        return self.matrix(sites) if is_seen else sparse.csr_array((len(sites), self.size))

    def _designed(self, sites: Sites, shape: tuple[int, ...]) -> Any:
        given: Any = np.ones(shape) if self.design is None else self.design(sites)
        if not sparse.issparse(given):
            given = np.asarray(given, float)
            given = given[:, None] if (*given.shape, 1) == shape else given
        if given.shape != shape or not np.isfinite(given.data if sparse.issparse(given) else given).all():
            raise EustaceError(f"the design of {self.name!r} must be finite, with the shape {shape}, not {given.shape}")
        return given

    def on(self, mesh: Mesh) -> "Term":
        """The same field, held on another mesh."""
        return replace(self, prior=replace(self.fields[0], mesh=mesh))
