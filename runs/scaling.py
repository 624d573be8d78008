"""Each rank's work, memory and traffic in one `eustace run`, on several numbers of ranks.

    python runs/scaling.py FOLDER 2,4,8,16 INPUT... [other options of eustace run]

Work is CPU time outside MPI and its waits, and the rows that a rank's passes visit, so it can be counted on fewer
cores than ranks. Bytes are those handed to MPI.
"""

import json
import pickle
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path
from typing import Any

import measuring  # noqa: F401
import numpy as np
import pandas as pd

from eustace.analysis.stations import SlowProducts
from eustace.cli.main import build_app
from eustace.runtime import ranks
from eustace.runtime.memory import peak_bytes


def count_this_rank(folder: Path, arguments: list[str]) -> None:
    counts, depth = Counter[str](), 0

    def watch(name: str, sends: Any) -> None:
        method = getattr(ranks.Ranks, name)

        def watched(self: ranks.Ranks, *given: Any) -> Any:
            nonlocal depth
            start, depth = time.process_time(), depth + 1
            result = method(self, *given)
            depth -= 1
            counts["sent_MB"] += sends(*given) / 1e6 * (self.size > 1)
            counts["work_s"] -= (time.process_time() - start) * (depth == 0)
            return result

        setattr(ranks.Ranks, name, watched)

    watch("barrier", lambda: 0)
    watch("sum", lambda array: array.nbytes)
    for name in ("gather", "exchange", "deal", "combine"):
        watch(name, lambda item, *_: len(pickle.dumps(item)))
    add_from_rows = SlowProducts.add_from_rows

    def counted(self: SlowProducts, designs: Any, when: Any, rows: np.ndarray) -> None:
        counts["million_rows"] += len(rows) / 1e6
        add_from_rows(self, designs, when, rows)

    SlowProducts.add_from_rows = counted
    start = time.process_time()
    build_app()(["run", *arguments, "--out", str(folder)], standalone_mode=False)
    counts.update(work_s=time.process_time() - start, memory_GB=peak_bytes() / 1e9)
    (folder / f"counts_{ranks.world().rank}.json").write_text(json.dumps(counts))


if ranks.world().size > 1:
    count_this_rank(Path(sys.argv[1]), sys.argv[2:])
    sys.exit()
folder, sizes, lines = Path(sys.argv[1]), sys.argv[2].split(","), {}
for size in sizes:
    if not (folder / size / "summary.json").exists():
        launcher = [Path(sys.executable).with_name("mpirun"), "-n", size]
        subprocess.run([*launcher, sys.executable, __file__, folder / size, *sys.argv[3:]], check=True)
    counts = pd.DataFrame([json.loads(path.read_text()) for path in (folder / size).glob("counts_*.json")])
    means, first = (pd.read_csv(folder / each / "means.csv", index_col="date") for each in (size, sizes[0]))
    lines[size] = {**counts.max().add_prefix("most_"), "mean_work_s": counts["work_s"].mean()}
    lines[size]["largest_difference_k"] = (means - first).abs().max().max()
print(pd.DataFrame(lines).T.round(4).to_string())
