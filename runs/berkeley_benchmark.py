"""CPU time and peak memory of the Berkeley estimator on a simulated network.

python runs/berkeley_benchmark.py STATIONS [--method auto|exact|mesh|dense] [--years 10]

The dense form is timed on one month, for its inverse and weights alone, and that is multiplied by the months.
"""

import sys
import time
from pathlib import Path

import numpy as np
import typer

from eustace.estimators.berkeley.estimator import Berkeley
from eustace.estimators.berkeley.land import land_pieces
from eustace.mesh.sphere import unit_vectors
from eustace.runtime.memory import peak_bytes
from eustace.runtime.threads import single_threaded

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from berkeley import reference


@single_threaded()
def main(stations: int, method: str = "auto", years: int = 10) -> None:
    random = np.random.default_rng(0)
    lat, lon = reference.scattered_stations(stations, random)
    present = random.random((12 * years, stations)) > 0.03
    data = reference.simulate(lat, lon, present, random)[0]
    started = time.process_time()
    if method == "dense":
        reference.kriging_weights(unit_vectors(lat, lon)[present[0]], land_pieces().points)
        seconds, note = (time.process_time() - started) * len(present), "from one month"
    else:
        summary = Berkeley(method=method, jackknife=0).fit(data).summary
        seconds, note = time.process_time() - started, f"{summary['method']}, {summary['iterations']} iterations"
    print(f"{stations} stations, {len(present)} months: {seconds:.1f} s, {peak_bytes() / 1e9:.2f} GB ({note})")


if __name__ == "__main__":
    typer.run(main)
