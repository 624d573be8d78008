import numpy as np
import xarray as xr

from eustace.products.plots import for_display


def test_an_anomaly_that_kept_a_temperatures_attributes_is_not_turned_into_celsius():
    tas = xr.DataArray([270.0, 290.0, np.nan], name="tas", attrs={"standard_name": "air_temperature", "units": "K"})
    values, *labels = for_display(tas)
    np.testing.assert_allclose(values, [-3.15, 16.85, np.nan])
    assert labels == ["°C", "temperature"]
    values, *labels = for_display(tas.copy(data=[-2.0, 3.0, np.nan]))
    np.testing.assert_allclose(values, [-2, 3, np.nan])
    assert labels == ["K", "signed"]
