"""Speed and memory of the readers: python runs/benchmark_readers.py DATA_FOLDER

The GHCN-Daily samples are copied as other stations (.dly) or other years (by year), to the size of a real download.
Times are CPU times, from opening the compressed files to the finished rows.
A record is one day's TMAX, TMIN or TAVG: other elements and missing days take time and are not counted.
"""

import gzip
import logging
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from eustace.observations.options import ReadOptions
from eustace.observations.reading import read_chunks
from eustace.observations.report import ReadReport

COPIES = {"dly": 25, "by_year": 20}


def enlarge(samples: Path, folder: Path) -> Path:
    """Write the copies into `folder`, and return their inventory."""
    folder.mkdir()
    stations = set()
    for sample in samples.iterdir():
        lines = gzip.decompress(sample.read_bytes()).splitlines(keepends=True)
        for copy in range(COPIES[samples.name]):
            start, mark = (3, b"%02d" % copy) if samples.name == "dly" else (12, b"%d" % (1960 + copy))
            renamed = [line[:start] + mark + line[start + len(mark) :] for line in lines]
            stations |= {line[:11].decode() for line in renamed}
            (folder / f"{copy}-{sample.name}").write_bytes(gzip.compress(b"".join(renamed), 1))
    inventory = folder.with_suffix(".csv")
    inventory.write_text("station,lat,lon\n" + "".join(f"{station},1,1\n" for station in stations))
    return inventory


def measure(label: str, folder: Path, inventory: Path | None = None) -> str:
    logging.disable(logging.WARNING)
    report, start = ReadReport(), time.process_time()
    rows = sum(map(len, read_chunks([folder], ReadOptions(stations=inventory and str(inventory)), report)))
    seconds = time.process_time() - start
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    rate = round(report.rows_read / seconds, -4)
    return f"| {label} | {report.rows_read:,} | {rows:,} | {seconds:.1f} | {rate:,.0f} | {peak_gb:.1f} |"


def main(data: Path) -> None:
    print("| Input | Records | Rows | CPU s | Records a second | Peak GB |\n|---|---|---|---|---|---|")
    # A fresh process for each, so that each has its own peak of memory.
    with (
        tempfile.TemporaryDirectory() as scratch,
        ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool,
    ):
        for layout in COPIES:
            inventory = enlarge(data / "daily" / "native" / "ghcnd" / layout, Path(scratch, layout))
            print(pool.submit(measure, f"GHCN-Daily {layout}", Path(scratch, layout), inventory).result())
        print(pool.submit(measure, "GSOD NetCDF", data / "daily" / "gsod").result())


if __name__ == "__main__":
    main(Path(sys.argv[1]))
