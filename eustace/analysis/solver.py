"""How a system is to be solved: the settings, the seed, the ranks and the cache."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from pydantic import Field, PositiveFloat

from eustace.analysis.cache import DayCache
from eustace.analysis.day import is_sparse
from eustace.analysis.sharing import Sharing
from eustace.analysis.system import System
from eustace.model.settings import Level
from eustace.runtime.ranks import Ranks
from eustace.runtime.settings import Settings


class SolverSettings(Settings):
    method: Literal["accelerated", "plain"] = "accelerated"
    tolerance_k: PositiveFloat = 0.05
    max_passes: int = Field(20, ge=1)
    draws: int = Field(ge=2, le=10_000)
    coarse_level: Level | None = None
    merge_satellites: bool = True
    cache_gb: float | None = Field(None, ge=0)
    memory_gb: PositiveFloat | None = None

    @property
    def limits_memory(self) -> bool:
        return (self.cache_gb, self.memory_gb) != (None, None)


class ScreeningSettings(Settings):
    enabled: bool = True
    heavy_tail_z: float = Field(3.0, ge=1)
    gross_error_z: float = Field(6.0, ge=3)
    gross_error_k: float = Field(8.0, ge=0)


@dataclass(frozen=True)
class Solver:
    settings: SolverSettings
    screening: ScreeningSettings
    seed: int
    ranks: Ranks
    cache: DayCache

    def own_days(self, system: System) -> range:
        """This rank's stretch of the days. It is the same each time, as the cache needs."""
        days = system.span.days
        return days[self.ranks.stretch(day_costs(system, days))]

    def share(self, system: System) -> list[int]:
        """This rank's own days that are observed."""
        own = self.own_days(system)
        return [day for day in system.observed_days if day in own]

    def sharing(self, system: System) -> Sharing:
        return Sharing(system.slow, self.ranks, self.own_days(system))


def day_costs(system: System, days: Sequence[int]) -> list[float]:
    """In factorisations. A month's station means count on its first day."""
    store, vertices = system.store, len(system.meshes.main)
    return [_cost(store.count(day), vertices) + _cost(store.months.count(day), vertices) for day in days]


def _cost(rows: int, vertices: int) -> float:
    return 0.0 if not rows else 0.04 + (rows / 1250) ** 2 if is_sparse(rows, vertices) else 1 + rows / 1e6
