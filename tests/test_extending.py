"""The four files on the page "Extending" work through fields, saving and a backtest."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scoringrules as sr
import xarray as xr
from scipy import linalg, stats

import spatialpp as spp

TEXT = (Path(__file__).parent.parent / "docs" / "extending.md").read_text("utf-8")
FILES = dict(re.findall(r"This is `(\w+)\.py`:\n\n```python\n(.*?)```", TEXT, re.S))
USE = re.findall(r"```python\n(.*?)```", TEXT, re.S)[-1]
HOUR = np.timedelta64(1, "h").astype("m8[ns]")


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    """All names of the page, once its last block has run."""
    folder, names = tmp_path_factory.mktemp("example"), {}
    for name, code in FILES.items():
        (folder / f"{name}.py").write_text(code)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.syspath_prepend(folder)
        patch.setattr("spatialpp.methods._REGISTERED", {})
        exec(USE, names)
    return names | {"folder": folder}


def saved_and_loaded(fit, folder):
    fit.save(folder / "fit.nc")
    return spp.load(folder / "fit.nc")


def test_there_are_four_files_of_under_40_lines_and_public_names():
    assert len(FILES) == 4
    for code in FILES.values():
        assert len(code.splitlines()) < 40
        assert "from spatialpp" not in code
        for path in re.findall(r"\bspp((?:\.\w+)+)", code):
            module = spp
            for part in path.split(".")[1:]:
                assert part in module.__all__
                module = getattr(module, part)
        attributes = [n.attr for n in ast.walk(ast.parse(code)) if isinstance(n, ast.Attribute)]
        assert not [name for name in attributes if name.startswith("_")]


@pytest.mark.parametrize("wrapper", ["DualECC", "VaryingRange"])
def test_the_wrappers_keep_the_contract(page, wrapper):
    spp.testing.check_method(page[wrapper](page["StationBias"]()))


def test_the_margins_fields_are_correlated_around_the_shrunk_bias(page):
    data, fields = page["data"], page["fields"]
    mean = data.forecast.mean("member")
    errors = (mean - data.observation).isel(time=slice(25))
    bias = (errors.sum("time") + 5 * errors.mean()) / (errors.count("time") + 5)
    distance = np.abs(fields.mean("sample") - (mean[26] - bias))
    assert distance.max() < 4 * fields.std("sample").max() / 30
    assert np.triu(np.corrcoef(fields.T), 1).max() > 0.4


def test_in_a_backtest_the_margin_beats_a_regional_bias(page):
    scores = page["result"].scores.query("statistic == 'station' and score == 'crps'")
    crps = scores.set_index("method").value
    assert crps["spatial-station-bias"] < 0.85 * crps["error-dressing"]


@pytest.mark.slow
def test_a_saved_fit_gives_the_same_fields_in_another_process(page):
    page["data"].isel(time=26).to_netcdf(page["folder"] / "new.nc")
    program = (
        "import station_bias, varying_range, spatialpp as spp;"
        "spp.load('model.nc').predict(spp.read('new.nc')).sample(1000, seed=1).to_netcdf('out.nc')"
    )
    subprocess.run([sys.executable, "-c", program], cwd=page["folder"], check=True)
    fields = xr.load_dataarray(page["folder"] / "out.nc")
    np.testing.assert_array_equal(fields.squeeze(), page["fields"])


@pytest.fixture(scope="module")
def persistent():
    """Simulated runs whose errors last over 4 lead times, unlike their members' departures."""
    rng, steps = np.random.default_rng(1), np.arange(4)
    weather = rng.normal(0, 4, (40, 4, 6))
    errors = rng.multivariate_normal(np.zeros(4), 0.9 ** abs(steps[:, None] - steps), (40, 6))
    dims = ("issue_time", "lead_time", "station")
    return xr.Dataset(
        {
            "forecast": (
                (*dims, "member"),
                weather[..., None] + rng.normal(0, 0.3, (40, 4, 6, 15)),
            ),
            "observation": (dims, weather + 2 * errors.swapaxes(1, 2)),
        },
        {
            "issue_time": np.datetime64("2020-01-01", "ns") + 24 * HOUR * np.arange(40),
            "lead_time": (6 + 3 * steps) * HOUR,
        },
    )


def test_dual_ecc_follows_its_definition_also_from_a_saved_fit(page, persistent, tmp_path):
    fit = saved_and_loaded(page["DualECC"](spp.method("lmf")).fit(persistent), tmp_path)
    run = persistent.isel(issue_time=-1)
    forecast, raw = fit.predict(run), run.forecast.values
    errors = (persistent.observation - persistent.forecast.mean("member")).values
    root = linalg.sqrtm(np.corrcoef(errors.swapaxes(0, 1).reshape(4, -1)))
    mean, sd = forecast.mean().values[..., None], forecast.std().values[..., None]

    def quantiles_ranked_as(template):
        return stats.norm.ppf(stats.rankdata(template, axis=-1) / 16, mean, sd)

    adjusted = raw + np.tensordot(root, quantiles_ranked_as(raw) - raw, 1)
    fields = forecast.sample(15, seed=1).transpose(..., "sample")
    np.testing.assert_allclose(fields, quantiles_ranked_as(adjusted))


def test_in_a_backtest_dual_ecc_gives_wider_daily_means_than_ecc(page, persistent):
    margin = spp.method("lmf")
    methods = {"dual": page["DualECC"](margin), "plain": spp.ECC(margin, form="quantile")}
    result = spp.backtest(persistent, methods, statistics="mean", interval=0.8, seed=1, workers=1)
    scores = result.scores.query("statistic == 'station_mean' and score == 'coverage'")
    coverage = scores.set_index("method").value
    assert coverage["plain"] < 0.6 and 0.7 < coverage["dual"] < 0.9


def test_the_copula_finds_a_planted_range_and_draws_it(page, build, tmp_path):
    rng, x = np.random.default_rng(1), 10.0 * np.arange(24)
    altitude = 1000 + 900 * np.sin(x / 40)
    reach = 150 * np.exp(-1.2 * altitude / 1000)
    square = np.add.outer(reach**2, reach**2) / 2
    planted = (np.outer(reach, reach) / square) ** 1.5 * np.exp(-abs(x[:, None] - x) / square**0.5)
    planted = 0.9 * planted + 0.1 * np.eye(24)
    errors = rng.multivariate_normal(np.zeros(24), planted, 3000)
    # The same at all stations, or its differences would swamp the variogram score.
    forecast = rng.normal(0, 4, (3000, 1, 1)).repeat(24, axis=1)
    data = build(forecast, forecast[..., 0] + errors, altitude=("station", altitude))

    method = page["VaryingRange"](spp.method("error-dressing"))
    fit = saved_and_loaded(method.fit(data), tmp_path)
    fitted = [float(fit.parameters[f"dependence__{name}"]) for name in ("log_range", "slope")]
    assert fitted == pytest.approx([np.log(150), -1.2], abs=0.15)
    fields = fit.predict(data.isel(time=-1)).sample(20_000, seed=1)
    assert np.abs(np.corrcoef(fields.T) - planted).max() < 0.07

    methods = {"varying": method, "independent": method.margin}
    valley = data.station.values[altitude < 400]  # where the range is long
    options = {"groups": {"valley": valley}, "fields": 300, "seed": 1, "workers": 1}
    result = spp.backtest(data, methods, split_time=data.time.values[-20], **options)
    scores = result.scores.query("score == 'variogram'").set_index("method").value
    assert scores["varying"] < 0.95 * scores["independent"]


def test_the_scores_agree_with_scoringrules_and_resume_from_a_folder(page, tmp_path):
    data = spp.datasets.simulate(stations=10, members=8, days=4, seed=2, gaps=0)
    options = {"groups": {"all": data.station.values}, "scores": page["FROST"], "output": tmp_path}
    result = spp.backtest(data, "raw", **options)
    y, members = data.observation.values, data.forecast.values
    assert 0.1 < np.mean(y < 0) < 0.9
    crps = sr.twcrps_ensemble(y, members, b=0, backend="numpy").mean()
    energy = sr.twes_ensemble(y, members.mT, lambda x: np.minimum(x, 0), backend="numpy").mean()
    values = result.scores.set_index(["score", "statistic"]).value
    assert values["frost CRPS", "station"] == pytest.approx(crps)
    assert values["frost energy"].item() == pytest.approx(energy)
    assert spp.backtest(data, "raw", **options).scores.equals(result.scores)
