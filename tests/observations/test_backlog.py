import pandas as pd

import eustace
from eustace.observations.formats import spool


def test_a_converted_table_waits_on_disk_beside_one_that_has_no_mark_of_midpoints(tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "BACKLOG_ROWS", 5)
    days = pd.DataFrame(
        {"date": pd.date_range("2001-06-01", periods=4), "lat": 50.0, "lon": 5.0, "tas": [15, 17, 14, 16]}
    )
    eustace.convert(days.assign(station="a")).to_csv(tmp_path / "converted.csv", index=False)
    days.assign(station="b", lat=52.0).to_csv(tmp_path / "plain.csv", index=False)
    table = eustace.convert(tmp_path)
    assert table["tas"].tolist() == [15, 17, 14, 16] * 2 and not table["tas_is_midpoint"].any()
