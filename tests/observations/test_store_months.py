"""Monthly station means in the store. All data are simulated."""

import numpy as np
import pandas as pd
import pytest

import eustace
from eustace.analysis.config import Request
from eustace.analysis.ingest import Fingerprints, ingest, period
from eustace.errors import EustaceError
from eustace.model.dates import day_number
from eustace.observations.store.days import Store, StoreView
from eustace.runtime.ranks import Ranks


def number(date):
    return day_number(pd.Timestamp(date).date())


def weather(count, seed):
    return np.random.default_rng(seed).normal(10, 2, count).round(2)


def months(station, lat, tas, first="2000-01"):
    dates = pd.period_range(first, periods=len(tas), freq="M")
    place = {"station": station, "lat": lat, "lon": 10.0, "elevation": 50.0}
    return pd.DataFrame({**place, "year": dates.year, "month": dates.month, "tas": tas})


def days(station, lat, tas, first="2000-01-01"):
    dates = pd.date_range(first, periods=len(tas))
    return pd.DataFrame({"station": station, "lat": lat, "lon": 10.0, "date": dates, "tas": tas})


@pytest.fixture
def build(tmp_path):
    def run(daily, monthly, /, **settings):
        report = ingest(daily, Request(None, settings).provisional, tmp_path / "store", monthly)
        store = Store(tmp_path / "store")
        assert report.rows_read == store.rows + store.months.rows + report.dropped.total() + report.rows_merged
        return store, dict(report.dropped)

    return run


def test_months_alone(build):
    store, _ = build(None, [months("A", 50.0, weather(14, 0)), months("B", 51.0, [3.21], "2000-02")])
    assert (store.rows, store.months.rows, len(store.day(store.first_day))) == (0, 15, 0)
    assert (store.first_day, store.last_day) == (number("2000-01-01"), number("2001-02-28"))
    assert len(period(Request(None, {}).provisional, store)) == 425
    assert [store.months.count(number(f"2000-02-0{day}")) for day in (1, 2)] == [2, 0]
    february = StoreView(store).months.day(number("2000-02-01"))
    assert february.value.tolist() == [weather(14, 0)[1], 3.21]
    assert (february.lat.tolist(), february.platform.tolist()) == ([50, 51], [0, 1])
    assert [(source.name, source.kind) for source in store.months.sources] == [("monthly", "station")]
    assert store.platforms.iloc[1].tolist() == ["B", 0, 51, 10, 50, number("2000-02-01"), number("2000-02-29"), 1]


def test_days_alone_have_no_months(build):
    store, _ = build(days("A", 50.0, weather(3, 0)), None)
    assert store.months.rows == store.months.count(store.first_day) == len(store.months.day(store.first_day)) == 0


def test_only_whole_months_of_the_period_are_kept(build):
    store, dropped = build(None, months("A", 50.0, weather(6, 0)), start="2000-02-02", end="2000-04-30")
    assert (store.first_day, store.months.rows) == (number("2000-03-01"), 2)
    assert dropped == {"month not wholly inside the period": 4}
    with pytest.raises(EustaceError, match="no usable value"):
        build(None, months("A", 50.0, weather(6, 0)), start="2000-02-02", end="2000-02-29")


def test_a_month_gives_way_to_any_day_of_the_same_station(build):
    daily = [days("A", 50.0, weather(2, 0), "2000-01-31"), days("far", 40.0, weather(2, 1))]
    places = {"rounded": 50.1, "A": 49.7, "neighbour": 50.25, "far": 41.0}
    store, dropped = build(daily, [months(*place, weather(3, seed)) for seed, place in enumerate(places.items())])
    assert dropped == {"month in which the station has daily values": 4}
    assert store.platforms[["station", "source", "count"]].to_numpy().tolist() == [
        ["A", 0, 2], ["far", 0, 2], ["A", 1, 1], ["far", 1, 3], ["neighbour", 1, 3], ["rounded", 1, 1]
    ]  # fmt: skip


def test_a_station_in_two_monthly_archives_counts_once(build):
    values = weather(30, 0)
    copy = months("copy", 50.04, np.append(values[20:29].round(1), [1.0, 2.0]), "2001-09")
    store, dropped = build(None, [months("A", 50.0, values), copy, months("neighbour", 50.0, values + 0.3)])
    assert dropped == {"duplicate of another monthly station": 10}
    assert store.platforms["count"].tolist() == [30, 1, 30]


def test_breaks_are_found_between_daily_and_monthly_neighbours(build, tmp_path):
    """Neither kind has the three neighbours that a break needs without the other."""
    dates = pd.date_range("2000-01-01", "2007-12-31")
    shared, step = weather(len(dates), 0), 1.0 * (dates.year >= 2004)
    series = [pd.Series(shared + weather(len(dates), k + 1) / 4 + step * (k in (0, 3)), dates) for k in range(6)]
    series[3] -= 2 * step
    daily = [days(str(k), 50 + k / 2, series[k].to_numpy()) for k in range(3)]
    monthly = [months(str(k), 50 + k / 2, series[k].resample("MS").mean().to_numpy()) for k in range(3, 6)]
    (tmp_path / "breaks.csv").write_text("station,date,source\n5,2001-03-10,monthly\n")
    store, _ = build(daily, monthly, quality={"detect_breaks": True, "breaks_file": tmp_path / "breaks.csv"})
    later = store.platforms[store.platforms["first_day"] > store.first_day]
    assert later["station"].tolist() == ["0", "3", "5"]
    assert later["first_day"].tolist() == [number("2004-01-01"), number("2004-01-01"), number("2001-03-01")]


@pytest.mark.parametrize(
    ("length", "settings", "detects"),
    [
        (120, {}, True),
        (119, {}, False),
        (120, {"quality": {"detect_breaks": False}}, False),
        (120, {"defaults": "none", **Request(None, {}).provisional.table(), "quality": {}}, False),
    ],
)
def test_ten_years_are_searched_for_breaks_unless_the_settings_say_otherwise(build, length, settings, detects):
    step = np.arange(length) >= 60
    monthly = [
        months(str(k), 50 + k / 2, weather(length, 0) + weather(length, k + 1) / 20 + step * (k == 0)) for k in range(6)
    ]
    store, _ = build(None, monthly, **settings)
    assert len(store.platforms) == 6 + detects
    assert Request(None, settings).for_record(is_long=store.is_long).resolve(3653).quality.detect_breaks is detects


def test_a_column_may_be_in_either_kind_of_input(build):
    daily = days("A", 50.0, weather(3, 0)).rename(columns={"tas": "warmth"})
    monthly = months("B", 55.0, weather(3, 0)).rename(columns={"station": "which"})
    store, _ = build(daily, monthly, input={"columns": {"tas": "warmth", "station": "which"}})
    assert store.platforms["station"].tolist() == ["A", "B"]


def test_monthly_inputs_count_in_the_fingerprint():
    config, table = Request(None, {}).provisional, days("A", 50.0, weather(3, 0))
    pairs = (table, None), (None, table), (table, table), (table, table[1:])
    assert len({Fingerprints(daily, monthly, config, Ranks()).of_run for daily, monthly in pairs}) == 4


def test_what_cannot_use_months_is_refused(tmp_path):
    monthly = months("A", 50.0, weather(3, 0))
    with pytest.raises(EustaceError, match="joint analysis takes no monthly"):
        eustace.run(None, tmp_path / "run", monthly=monthly, joint=True)
    with pytest.raises(EustaceError, match="--fit needs daily values"):
        eustace.run([], tmp_path / "run", monthly=monthly, fit=True)
    with pytest.raises(EustaceError, match="rename the daily one"):
        eustace.run(days("A", 50.0, [1.0]).assign(source="monthly"), tmp_path / "run", monthly=monthly)
    for function in (eustace.fit, eustace.validate):
        with pytest.raises(EustaceError, match="need daily ones"):
            function(None)
    assert not list(tmp_path.iterdir())
