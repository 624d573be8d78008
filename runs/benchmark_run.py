"""The cost of a whole `eustace run`, start-up and reading included, in units of F.

python runs/benchmark_run.py RANKS INPUT... --out DIR [other options of eustace run]
"""

import json
import resource
import subprocess
import sys
import time
from pathlib import Path

from measuring import yardstick_seconds

ranks, arguments = int(sys.argv[1]), sys.argv[2:]
out = Path(arguments[arguments.index("--out") + 1])
if out.exists():
    sys.exit(f"{out} exists; a resumed run would measure nothing")
launcher = [Path(sys.executable).with_name("mpirun"), "-n", str(ranks)] if ranks > 1 else []
f_s, start = yardstick_seconds(), time.monotonic()
subprocess.run([*launcher, sys.executable, "-m", "eustace", "run", *arguments], check=True)
wall_s, usage = time.monotonic() - start, resource.getrusage(resource.RUSAGE_CHILDREN)

summary, files = json.loads((out / "summary.json").read_text()), list(out.glob("[0-9]*/*.nc"))
figures = {
    "F_s": f_s,
    "wall_s": wall_s,
    "ranks_times_wall_F_a_day": ranks * wall_s / len(files) / f_s,
    "cpu_F_a_day": (usage.ru_utime + usage.ru_stime) / len(files) / f_s,
    "file_MB": sum(file.stat().st_size for file in files) / len(files) / 1e6,
}
kept = {key: summary[key] for key in ("converged", "passes", "coarse_passes", "error_k", "peak_memory_gb", "timings")}
print(json.dumps({name: round(value, 2) for name, value in figures.items()} | kept))
