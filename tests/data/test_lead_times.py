import numpy as np
import pytest
import xarray as xr

import spatialpp as spp
from spatialpp.data import layout

HOUR = np.timedelta64(1, "h").astype("timedelta64[ns]")


@pytest.fixture
def parts(build):
    """Forecasts for 1 to 3 January, whose values are 100 * lead in days + day of the month."""
    days = np.arange(1.0, 4.0)[:, None, None] * np.ones((1, 2, 2))
    return [build(100 * k + days, days[..., 0], lead_time=24 * k * HOUR) for k in (2, 1)]


def test_lead_times_are_laid_out_by_run(parts):
    data = layout.join_lead_times(parts)
    assert data.forecast.dims == ("issue_time", "lead_time", "station", "member")
    run = data.sel(issue_time="2019-12-31").isel(station=0, member=0)
    assert run.forecast.values.tolist() == [101, 202]
    assert run.time.dt.day.values.tolist() == [1, 2]
    assert data.forecast.sel(issue_time="2019-12-30", lead_time="24h").isnull().all()


def test_splitting_gives_each_lead_time_back(parts):
    for found, given in zip(
        layout.split_lead_times(layout.join_lead_times(parts)), parts[::-1], strict=True
    ):
        xr.testing.assert_equal(found.sel(time=given.time).drop_vars("issue_time"), given)


def test_an_archive_by_valid_time_and_hours_is_laid_out_by_run(parts):
    by_valid_time = xr.concat(parts, "lead_time").assign_coords(lead_time=[48, 24])
    xr.testing.assert_equal(layout.check(by_valid_time), layout.join_lead_times(parts))


def test_times_that_contradict_each_other_are_refused(parts):
    data = layout.join_lead_times(parts)
    with pytest.raises(spp.DataError, match="not 'issue_time' plus 'lead_time'"):
        layout.check(data.assign_coords(time=data.time + HOUR))
    with pytest.raises(spp.DataError, match="more than once"):
        layout.check(data.isel(lead_time=[0, 0]))
