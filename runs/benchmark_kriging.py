"""One real day's mean and variance by dense kriging, on one thread.

    pip install '.[benchmarks]'
    python runs/benchmark_kriging.py DATA [DEGREES]

Memory grows with stations times cells, and the default grid is the finest that fits in 20 GB.
"""

import sys
import time
from pathlib import Path

from measuring import gsod_month  # isort: skip

import numpy as np
from pykrige.ok import OrdinaryKriging

from eustace.runtime.memory import peak_bytes

day = gsod_month(Path(sys.argv[1]), "2023-01").query("date.dt.day == 15").drop_duplicates(["lat", "lon"])
degrees, start = float((sys.argv[2:] or [1.5])[0]), time.process_time()
variogram = {"variogram_model": "exponential", "variogram_parameters": {"psill": 150, "range": 100, "nugget": 1.6}}
kriging = OrdinaryKriging(day["lon"] % 360, day["lat"], day["tas"], coordinates_type="geographic", **variogram)
maps = kriging.execute("grid", np.arange(degrees / 2, 360, degrees), np.arange(degrees / 2 - 90, 90, degrees))
assert np.isfinite(maps).all()
print(f"{len(day):,} stations, {degrees:g} degrees: {time.process_time() - start:.0f} s, {peak_bytes() / 1e9:.1f} GB")
