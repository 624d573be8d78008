import numpy as np
import pytest

from eustace.errors import EustaceError
from eustace.observations.quality.breaks import after_gaps, detect_breaks
from eustace.observations.store.segments import read_break_list


def network(stations=200, months=480):
    """Shared weather and trend, own seasons and noise, and records that begin at different times."""
    rng = np.random.default_rng(0)
    time = np.arange(months)
    values = rng.normal(0, 2, months) + time / 200 + rng.normal(0, 0.3, (stations, months))
    values += rng.normal(10, 5, (stations, 1)) + rng.normal(8, 2, (stations, 1)) * np.cos(time * np.pi / 6)
    values[(time < rng.integers(-200, 150, (stations, 1))) | (rng.uniform(size=values.shape) < 0.1)] = np.nan
    return values, rng.uniform(40, 50, stations), rng.uniform(170, 190, stations)


def test_a_shift_that_all_share_is_no_break():
    values, lat, lon = network()
    values[:, 300:] += 2
    assert len(detect_breaks(values, lat, lon).station) <= 1


def test_steps_are_dated_sized_and_blamed_on_the_right_station():
    values, lat, lon = network()
    values[:20, 240:] += 1
    values[:20, 276:] -= 1.5
    found = detect_breaks(values, lat, lon)
    assert found.station.tolist() == np.repeat(np.arange(20), 2).tolist()
    assert found.month == pytest.approx(np.tile([240, 276], 20), abs=4)
    assert found.size_k == pytest.approx(np.tile([1, -1.5], 20), abs=0.3)


def test_too_few_neighbours_give_no_breaks():
    values, lat, lon = network(3)
    values[0, 240:] += 5
    assert len(detect_breaks(values, lat, lon).station) == 0
    assert len(detect_breaks(values[:, :10], lat, lon).station) == 0


def test_a_list_as_a_spreadsheet_saves_it(tmp_path):
    (tmp_path / "list.csv").write_text("Station ID;Date\r\n007;31.01.1970\r\n", encoding="utf-16")
    assert read_break_list(tmp_path / "list.csv").to_numpy().tolist() == [["007", "", 30]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("station,date\nA,2020-01-01\nB,soon\n", "line 3.*needs a date"),
        ("station,date\nA,01/02/2020\n", "day from month"),
        ("place,date\nA,2020-01-01\n", "no column for station"),
    ],
)
def test_a_bad_list_is_refused(tmp_path, text, cause):
    (tmp_path / "list.csv").write_text(text)
    with pytest.raises(EustaceError, match=cause):
        read_break_list(tmp_path / "list.csv")


def test_a_series_resumes_only_after_a_gap_that_is_longer_than_the_limit():
    present = np.ones((3, 40), bool)
    present[0, 5:17] = present[1, 5:18] = present[1, 30:] = present[2, :20] = False
    assert np.transpose(after_gaps(present, 12)).tolist() == [[1, 18]]
