import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import spatialpp as spp
from spatialpp.cli import app


def test_clean_data_raise_no_suspicion(archive):
    found = spp.inspect(archive)
    assert found.suspicious_observations.empty
    assert found.suspicious_stations.empty
    assert found.gaps.empty
    assert found.methods.set_index("method").can_run["spatial-emos+"]


def test_planted_faults_are_found(archive):
    labels = archive.station.values
    archive.observation[7, 3] = 60
    archive.observation[:, 4] = np.nan
    archive.observation[:, 5] -= 15
    archive.observation[10:22, 6] = float(archive.observation[:, 6].mean())
    archive.latitude[8] *= -1
    found = spp.inspect(archive.drop_isel(time=[2, 3, 20]))
    assert found.suspicious_observations.iloc[0, :3].tolist() == [
        labels[3],
        pd.Timestamp(archive.time.values[7]),
        60,
    ]
    reasons = dict(found.suspicious_stations.to_numpy())
    assert set(reasons) == set(labels[[4, 5, 6, 8]])
    assert "no observations" in reasons[labels[4]]
    assert "11 times in a row" in reasons[labels[6]]
    assert found.gaps.times.tolist() == [2, 1]
    assert found.gaps["first"][0] == archive.time.values[2]


@pytest.mark.parametrize(
    ("change", "method", "reason"),
    [
        (lambda d: d.drop_vars(["latitude", "longitude"]), "spatial-emos+", "no positions"),
        (lambda d: d.drop_vars("observation"), "emos+", "observations"),
        (lambda d: d.isel(time=slice(10)), "emos+", "25 days, but there are 10"),
        (lambda d: d.isel(member=0, drop=True).rename(forecast="forecast_mean"), "bma", "members"),
    ],
)
def test_a_method_that_cannot_run_has_its_reason(archive, change, method, reason):
    methods = spp.inspect(change(archive)).methods.set_index("method")
    assert not methods.can_run[method]
    assert reason in methods.reason[method]


def test_the_command_shows_the_columns_even_if_the_sources_cannot_be_joined(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "fc.csv").write_text(
        "date,site,m1,m2\n2020-01-01,A,280,281\n2020-01-02,A,279,280\n"
    )
    (tmp_path / "obs.csv").write_text("date,site,T2\n2020-01-01,a,7.1\n2020-01-02,a,6.3\n")
    command = "inspect fc.csv --observations obs.csv --lead-time 24h"
    refused = CliRunner().invoke(app, command.split())
    assert refused.exit_code == 1
    assert "m1, m2" in refused.stdout
    assert "--units forecast=K,observation=degC" in " ".join(refused.stdout.split())
    shown = CliRunner().invoke(app, [*command.split(), "--units", "forecast=K,observation=degC"])
    assert shown.exit_code == 0
    assert "279.45 to 280.25" in shown.stdout
    assert "2020-01-01 to 2020-01-02" in shown.stdout


def test_several_lead_times_are_shown(archive):
    later = archive.assign_coords(lead_time=np.timedelta64(45, "h"))
    assert "21 h, 45 h" in repr(spp.inspect([archive, later]))


def test_the_gross_error_of_the_uwme_archive_comes_first(real_file):
    found = spp.inspect(real_file("srft.csv"), lead_time="48h")
    assert found.suspicious_observations.observation[0] == found.data.observation.max()
    assert len(found.warnings) == 1
