"""A run's folder: where its saved state lies, and how it is read back."""

from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any

from eustace.analysis.assembly import build_system
from eustace.analysis.backfitting import checkpoint_name
from eustace.analysis.background import background_of
from eustace.analysis.config import Config, Request, write_table
from eustace.analysis.saving import read_slow, remove_slow, write_slow
from eustace.analysis.slow_prior import has_many_knots
from eustace.analysis.solution import Convergence, Solution
from eustace.analysis.solve import PREPARED
from eustace.analysis.solver import Solver
from eustace.analysis.system import System
from eustace.arrays import Floats
from eustace.errors import EustaceError
from eustace.model.background import Background
from eustace.model.dates import Span, month_around
from eustace.model.meshes import Meshes
from eustace.observations.store.days import Store
from eustace.products.daily_file import path_of_day, path_of_month
from eustace.runtime.files import read_arrays, read_json, write_arrays, write_json
from eustace.runtime.folder import Checkpoints

STATE_VERSION = 1
UNFINISHED = "holds an unfinished run; repeat its `eustace run` command to finish it"


class RunFolder:
    """Each stage of a run leaves one file in `state/`, atomically, and is skipped if that file is there."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.state_path = state = self.path / "state"
        self.store_path, self.mesh_path, self.plan_path = state / "store", state / "meshes.npz", state / "plan.json"
        self.solution_path, self.background_path = state / "solution.npz", state / "background.nc"
        self.fitted_path, self.config_path = state / "fitted.toml", state / "config.toml"
        self.identity_path, self.reading_path = state / "identity.json", state / "reading.json"
        self.inputs_path, self.dropped_path = state / "inputs.json", state / "dropped.csv"
        self.summary_path = self.path / "summary.json"

    @classmethod
    def solved(cls, path: str | Path) -> "RunFolder":
        folder = cls(path)
        if not folder.plan_path.exists():
            raise EustaceError("is not the folder of an `eustace run`", path)
        if not folder.solution_path.exists():
            raise EustaceError(UNFINISHED, path)
        return folder

    @classmethod
    def finished(cls, path: str | Path) -> "RunFolder":
        folder = cls.solved(path)
        if not folder.summary_path.exists():
            raise EustaceError(UNFINISHED, path)
        return folder

    def write_config(self, config: Config) -> None:
        """The copy in `state/` is the one that counts, so that editing the other cannot corrupt later results."""
        for path in (self.path / "config.toml", self.config_path):
            write_table(path, {"defaults": "none", **config.table()}, "Every setting of this run.")
        self.config = config

    @cached_property
    def config(self) -> Config:
        return Request(self.config_path, {}).provisional

    def write_plan(self, span: Span, days: range, *, has_baseline: bool, model_digest: str) -> None:
        plan = {
            "span": asdict(span),
            "days": [days[0], days[-1]],
            "has_baseline": has_baseline,
            "model_digest": model_digest,
        }
        write_json(self.plan_path, plan, version=STATE_VERSION)

    @cached_property
    def plan(self) -> dict[str, Any]:
        return read_json(self.plan_path, version=STATE_VERSION)

    @property
    def days(self) -> range:
        return range(self.plan["days"][0], self.plan["days"][1] + 1)

    def day_path(self, day: int) -> Path:
        return path_of_day(self.path, self.config.variable, day)

    def month_path(self, day: int) -> Path:
        return path_of_month(self.path, self.config.variable, day)

    def write_meshes(self, meshes: Meshes) -> None:
        write_arrays(self.mesh_path, meshes.to_arrays(), version=STATE_VERSION)

    def system(self, *, gridded: bool) -> System:
        """The system before screening."""
        meshes = Meshes.from_arrays(read_arrays(self.mesh_path, version=STATE_VERSION))
        return build_system(
            self.config,
            meshes,
            Store(self.store_path),
            Span(**self.plan["span"]),
            Background.read(self.background_path) if self.config.background_file else background_of(self.config),
            gridded=gridded,
        )

    def start(self, system: System) -> Floats:
        """The z that the main solve started from."""
        return self._read(PREPARED, system)["start"]

    def write_solution(self, solution: Solution, members: range, solver: Solver) -> None:
        """All the ranks write it together. It takes the place of the checkpoint of backfitting for these members."""
        checkpoints = Checkpoints(self.state_path, solver.ranks, STATE_VERSION)
        arrays = {"z": solution.z, **vars(solution.convergence)}
        write_slow(checkpoints, self.solution_path.stem, arrays, solver.sharing(solution.system))
        solver.ranks.on_root(lambda: remove_slow(self.state_path, checkpoint_name(members)))

    def solution(self, *, gridded: bool, days: range | None = None) -> Solution:
        """With `days`, it is read only as far as the months around those need."""
        learnt = read_arrays(self.state_path / f"{PREPARED}.npz", version=STATE_VERSION)
        return self._solution_of(self.system(gridded=gridded).having_learnt(learnt), days)

    def holding(self, solution: Solution, days: range, *, every_platform: bool = False) -> Solution:
        """The solution for these days, from one that may hold others."""
        is_spread = any(has_many_knots(group.time) for group in solution.system.slow.groups)
        return self._solution_of(solution.system, days, every_platform) if is_spread else solution

    def _solution_of(self, system: System, days: range | None, every_platform: bool = False) -> Solution:
        if days is not None and not self.config.factor_term:
            months = range(month_around(days.start).start, month_around(days.stop - 1).stop)
            system = system.holding(months, every_platform=every_platform)
        arrays, config = self._read(self.solution_path.stem, system), self.config
        counts = int(arrays["passes"]), int(arrays["coarse_passes"])
        convergence = Convergence(bool(arrays["converged"]), arrays["error_k"], *counts)
        return Solution(system, arrays["z"], convergence, draws=config.solver.draws, seed=config.seed)

    def _read(self, name: str, system: System) -> dict[str, Any]:
        if (arrays := read_slow(Checkpoints(self.state_path, version=STATE_VERSION), name, system.slow)) is None:
            raise EustaceError("is missing; restore it, or run again in a new folder", self.state_path / f"{name}.npz")
        return arrays
