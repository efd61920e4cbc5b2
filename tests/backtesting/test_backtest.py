from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
import scoringrules as sr
import xarray as xr
from scipy import stats

import spatialpp as spp
from spatialpp.contract import Needs

ROAD = ["00003", "00011", "00020", "00042"]
QUICK = {"days": 24, "fields": 200, "seed": 1}


def value(result, method, statistic, score):
    rows = result.scores.query("method == @method and statistic == @statistic and score == @score")
    return rows["value"].item()


def by_margin():
    """Group the names, so that a margin and its wrappers share one backtest and its fits."""
    methods = {n: m for n in spp.method_names() if (m := spp.method(n)).needs.quantities == 1}
    families = defaultdict(list)
    for name, method in methods.items():
        families[method.options.get("margin", method).name].append(name)
    return families


def selections():
    """Yield a margin with the names to run beside it. Those that can, share one backtest.

    Each margin runs once, and each wrapper on two typical ones. The whole product is slow.
    """
    families, together = by_margin(), defaultdict(list)
    for name, names in families.items():
        if "chains" in spp.method(name).options:  # which conftest.py shortens by the name
            yield pytest.param(name, [name], id=name)
        else:
            is_positive = spp.method(name).needs.support[0] == 0
            together[is_positive] += names if name in ("emos+", "bma") else [name]
        yield pytest.param(name, names, id=f"{name} wrapped", marks=pytest.mark.slow)
    for is_positive, names in together.items():
        yield pytest.param(names[0], names, id="positive" if is_positive else "unbounded")


@pytest.mark.filterwarnings("ignore:The Schaake shuffle has no past")
@pytest.mark.parametrize(("name", "names"), list(selections()))
def test_no_method_sees_an_observation_from_after_the_issue_time(archive, name, names):
    archive = archive.isel(station=slice(15)).assign_coords(lead_time=np.timedelta64(45, "h"))
    time, margin = archive.time.values[28], spp.method(name)
    methods = {n: spp.method(n) for n in names}
    for label, method in methods.items():
        if getattr(method.options.get("margin"), "name", None) == name:
            methods[label] = replace(method, margin=margin)
    if margin.needs.support[0] == 0:
        for values in archive.forecast, archive.observation:
            values += 50

    def answers(first_changed):
        data = archive.copy(deep=True)
        data.observation[first_changed:] += np.random.default_rng(0).normal(size=15)
        result, found = spp.backtest(data, methods, start=time, end=time, **QUICK), {}
        for label, forecast in result.forecasts(time).items():
            if forecast.gives.cdf:
                found[label], score = forecast.sample(30, seed=1), "crps"
                losses = forecast.crps(data.observation)
            else:
                found[label], score = forecast.cdf(0), "brier"
                losses = spp.scores.brier_score(data.observation[28], found[label], threshold=0)
            assert value(result, label, "station", score) == pytest.approx(losses.mean().item())
        return found, result.parameters

    (fields, parameters), (with_future_changed, their_parameters) = answers(32), answers(27)
    pd.testing.assert_frame_equal(their_parameters, parameters)
    with_past_changed = answers(26)[0]
    for label, method in methods.items():
        xr.testing.assert_identical(with_future_changed[label], fields[label])
        assert with_past_changed[label].equals(fields[label]) == (method.needs.days == 0), label


def test_station_scores_are_those_of_a_plain_loop(archive):
    result = spp.backtest(archive, ["emos+"], thresholds=-1, levels=0.9, **QUICK)
    forecasts = [
        spp.EMOS().fit(archive.isel(time=slice(k - 24, k))).predict(archive.isel(time=k))
        for k in range(24, 32)
    ]
    known = archive.observation[24:].notnull().values
    y = archive.observation.values[24:][known]
    mean, sd = (
        np.array([getattr(f, name)() for f in forecasts])[known] for name in ("mean", "std")
    )
    normal = stats.norm(mean, sd)
    lower, upper = normal.interval(7 / 9)
    pit = normal.cdf(y)
    expected = {
        "crps": sr.crps_normal(y, mean, sd, backend="numpy").mean(),
        "mae": np.abs(y - mean).mean(),
        "rmse": np.sqrt(np.mean((y - mean) ** 2)),
        "coverage": np.mean((lower <= y) & (y <= upper)),
        "width": np.mean(upper - lower),
        "brier": np.mean((normal.cdf(-1) - (y <= -1)) ** 2),
        "quantile": sr.quantile_score(y, normal.ppf(0.9), 0.9, backend="numpy").mean(),
        "log": -normal.logpdf(y).mean(),
        "dawid_sebastiani": np.mean(((y - mean) / sd) ** 2 + 2 * np.log(sd)),
        "root_mean_variance": np.sqrt(np.mean(sd**2)),
        "pit_mean": pit.mean(),
        "pit_variance": pit.var(),
        "reliability_index": np.abs(np.histogram(pit, 9, (0, 1))[0] / len(y) - 1 / 9).sum(),
    }
    table = result.scores
    assert (
        " ".join(table)
        == "method group statistic score value cases threshold level lead_time quantity"
    )
    assert dict(zip(table["score"], table["value"], strict=True)) == pytest.approx(expected)
    assert (set(table["group"]), set(table["statistic"]), set(table["cases"])) == (
        {"all"},
        {"station"},
        {len(y)},
    )
    assert table.set_index("score")["threshold"].dropna().to_dict() == {"brier": -1}
    assert list(result.times) == list(archive.indexes["time"][24:])
    last = result.parameters.query("parameter == 'intercept'")["value"].iloc[-1]
    assert last == spp.EMOS().fit(archive.isel(time=slice(7, 31))).parameters.intercept


def test_group_scores_of_the_raw_ensemble_are_exact_over_the_stations_observed(archive):
    result = spp.backtest(
        archive, "raw", groups={"road": ROAD}, statistics=["min", "max", "mean", "sum"], seed=1
    )
    expected = []
    for _, day in archive.sel(station=ROAD).groupby("time"):
        day = day.squeeze("time").dropna("station", subset=["observation"]).dropna("member")
        y, members = day.observation.values, day.forecast.values.T
        row = [
            sr.crps_ensemble(f(y), f(members, axis=1), backend="numpy")
            for f in (np.min, np.max, np.mean, np.sum)
        ]
        expected.append(
            [*row, *(f(y, members, backend="numpy") for f in (sr.es_ensemble, sr.vs_ensemble))]
        )
    keys = [
        *((s, "crps") for s in ("min", "max", "mean", "sum")),
        ("joint", "energy"),
        ("joint", "variogram"),
    ]
    assert [value(result, "raw", *key) for key in keys] == pytest.approx(np.mean(expected, axis=0))


def test_the_sampled_mean_of_a_group_has_the_crps_of_its_normal(archive):
    archive = archive.fillna(0)
    result = spp.backtest(
        archive, "spatial-emos+", groups={"road": ROAD}, days=30, fields=50_000, seed=1
    )
    expected = []
    for time in result.times:
        (fit,), road = result.fits(time).values(), archive.sel(time=time, station=ROAD)
        forecast, model = fit.predict(road), fit.method.covariance(fit.parameters)
        sd = forecast.std().values / 4
        spread = np.sqrt(sd @ model.covariance(road) @ sd / model.sill)
        expected.append(
            sr.crps_normal(
                road.observation.mean().item(),
                forecast.mean().mean().item(),
                spread,
                backend="numpy",
            )
        )
    assert value(result, "spatial-emos+", "mean", "crps") == pytest.approx(
        np.mean(expected), rel=0.01
    )


def test_the_energy_score_of_ecc_is_not_biased_by_the_order_of_its_fields(archive):
    archive["forecast"] = archive.forecast.copy(data=np.sort(archive.forecast.fillna(0), axis=-1))
    result = spp.backtest(
        archive, "ecc-emos-mean", groups={"road": ROAD}, days=30, fields=40_000, seed=1
    )
    exact = [
        spp.scores.energy_score(
            archive.observation,
            result.forecasts(t)["ecc-emos-mean"].sel(station=ROAD).sample(8000, seed=2),
        )
        for t in result.times
    ]
    assert value(result, "ecc-emos-mean", "joint", "energy") == pytest.approx(
        np.mean(exact), rel=0.02
    )


def test_the_true_model_has_flat_histograms_and_independent_stations_do_not():
    errors = spp.variogram.Exponential(nugget=0.2, partial_sill=0.8, range=600)
    data = spp.datasets.simulate(100, 8, 420, seed=2, errors=errors, station_bias=0)
    groups = {"some": data.station[data.region == "Saarland"]}
    result = spp.backtest(
        data,
        ["spatial-emos+", "emos+"],
        split_time=data.time[260],
        groups=groups,
        fields=300,
        seed=1,
    )
    kinds = [("joint", kind) for kind in ("spanning_tree", "multivariate", "average", "band_depth")]
    for statistic, kind in [("min", None), ("max", None), ("mean", None), *kinds]:
        right, wrong = stats.chisquare(result.histogram("some", statistic, kind), axis=1).pvalue
        assert right > 0.001 > wrong, (statistic, kind)
    table = result.compare("variogram")
    assert list(table.index) == ["spatial-emos+", "emos+"]
    assert 0 < table["lower"]["emos+"] < table["difference"]["emos+"] < table["upper"]["emos+"]
    ranking = result.ranking().set_index(["method", "statistic", "score"])["significantly_worse"]
    assert ranking["emos+", "joint", "variogram"] and not ranking["emos+", "station", "crps"]


def test_comparisons_weigh_days_by_their_cases_and_adjust_for_the_number_of_methods(archive):
    result = spp.backtest(archive, ["raw", "emos+", "climatology"], days=10, seed=1)
    table = result.compare("mae", reference="raw")
    daily = result.daily.query("score == 'mae'").pivot(index="time", columns="method")
    plain = [
        spp.scores.diebold_mariano(
            daily["value"][m], daily["value"]["raw"], weights=daily["cases"]["raw"]
        ).p_value
        for m in ("emos+", "climatology")
    ]
    assert table["p_value"].min() == pytest.approx(2 * min(plain))
    assert table["value"].to_dict() == pytest.approx(
        {m: value(result, m, "station", "mae") for m in result.methods}
    )


def test_methods_that_share_a_margin_fit_it_once(archive, monkeypatch):
    calls, estimate = [], spp.BMA.estimate
    monkeypatch.setattr(spp.BMA, "estimate", lambda *a: calls.append(1) or estimate(*a))
    result = spp.backtest(archive, ["bma", "ecc-bma", "spatial-bma"], days=30, workers=1)
    assert len(calls) == len(result.times) == 2


@dataclass(frozen=True, kw_only=True)
class Brief(spp.EMOS):
    """Trains on five days, and fails when they end on the 3rd of a month."""

    @property
    def needs(self):
        return Needs(days=5)

    def estimate(self, cases):
        if cases.data.time.dt.day[-1] == 3:
            raise ZeroDivisionError("on purpose")
        return super().estimate(cases)


def test_a_failed_day_is_reported_and_left_out_for_all_methods(archive):
    with pytest.warns(
        spp.SpatialppWarning, match="1 of 7 days .*brief: ZeroDivisionError: on purpose"
    ):
        result = spp.backtest(archive, {"brief": Brief(), "long": "emos+"}, seed=1)
    assert result.failures["time"].dt.day.tolist() == [4]
    assert result.times.day.tolist() == [5, 6, 7, 8, 9, 10]
    assert result.scores["cases"].nunique() == 1
    lengths = [result.training_data("2011-01-10", m).sizes["time"] for m in result.methods]
    assert lengths == [5, 25]


def test_days_before_the_first_full_window_are_failures_if_they_were_asked_for(archive):
    with pytest.warns(spp.SpatialppWarning, match="2 of 3 days .* Too few training days"):
        result = spp.backtest(archive, "emos+", start="2011-01-02", end="2011-01-04")
    assert len(result.times) == 1


def test_a_split_by_time_fits_once_on_what_was_known(archive):
    archive = archive.assign_coords(lead_time=np.timedelta64(48, "h"))
    result = spp.backtest(archive, "emos+", split_time="2011-01-01")
    test = archive.isel(time=slice(22, None))
    expected = (
        spp.EMOS().fit(archive.isel(time=slice(21))).predict(test).crps(test.observation).mean()
    )
    assert value(result, "emos+", "station", "crps") == pytest.approx(expected.item())


def test_a_split_by_station_scores_only_stations_that_it_never_saw(archive):
    groups = {"road": ["00001", *ROAD]}
    result = spp.backtest(archive, "local-emos", test_stations=ROAD, groups=groups, fields=50)
    test = archive.sel(station=ROAD)
    fit = spp.method("emos-mean").fit(archive.drop_sel(station=ROAD))
    assert value(result, "local-emos", "station", "crps") == pytest.approx(
        fit.predict(test).crps(test.observation).mean().item()
    )
    assert result.groups == {"road": ROAD}


def test_groups_come_from_a_mapping_a_file_or_a_coordinate(archive, tmp_path):
    expected = {name: list(rows.values) for name, rows in archive.station.groupby("region")}
    rows = [f"{station} ;{name}" for name, stations in expected.items() for station in stations]
    (tmp_path / "groups.csv").write_text("\n".join(["Station;Group", *rows]), "utf-8-sig")
    for groups in expected, "region", tmp_path / "groups.csv":
        assert spp.backtest(archive, "raw", groups=groups, end="2010-12-11").groups == expected


def test_only_the_stations_of_a_group_are_sampled(archive, monkeypatch):
    sizes, fill = set(), spp.fields.streams.Stream.fill_normal
    monkeypatch.setattr(
        spp.fields.streams.Stream, "fill_normal", lambda s, b: sizes.add(b.shape[1]) or fill(s, b)
    )
    spp.backtest(archive, "gop", groups={"road": ROAD}, workers=1, **QUICK)
    assert max(sizes) == len(ROAD)


def test_the_archive_is_left_alone_and_may_be_in_any_order(archive):
    turned = archive.isel(time=slice(None, None, -1)).transpose("member", "station", "time")
    before = turned.copy(deep=True)
    first, second = (
        spp.backtest(d, "gop", groups={"road": ROAD}, **QUICK) for d in (turned, archive)
    )
    pd.testing.assert_frame_equal(first.scores, second.scores, check_exact=True)
    xr.testing.assert_identical(turned, before)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": {"road": ["00001", "3"]}}, "'road' has the station '3'.*Did you mean '00003'"),
        ({"groups": {"road": []}}, "'road' is empty"),
        ({"groups": {"road": ["00060"]}}, "'road' is empty in the period"),
        ({"groups": {"road": ["00059"]}}, "has both a forecast and an observation"),
        ({"groups": "regions"}, "neither a file nor a coordinate"),
        ({"groups": ROAD}, "must map names"),
        ({"days": 32}, "too short: the window takes 32 days.* 31 days"),
        ({"start": "2012-01-01"}, "No valid time"),
        ({"methods": ["emos+", spp.EMOS(objective="likelihood")]}, "listed twice"),
        ({"methods": []}, "no method"),
        ({"split_time": "2010-01-01"}, "Too few training days"),
        ({"test_stations": ["nowhere"]}, "test_stations has the station 'nowhere'"),
        ({"statistics": ["median"]}, "Unknown statistic"),
        ({"levels": [50]}, "between 0 and 1"),
        ({"workers": 0}, "workers must be"),
    ],
)
def test_bad_input_is_refused_before_any_work(archive, tmp_path, monkeypatch, options, message):
    archive.observation[:, -1] = archive.forecast[:, -2] = np.nan
    monkeypatch.setattr(spp.EMOS, "estimate", None)
    with pytest.raises(spp.SpatialppError, match=message):
        spp.backtest(archive, **{"methods": "emos+", **options}, output=tmp_path / "study")
    assert not (tmp_path / "study").exists()


def test_a_split_by_time_fits_each_time_of_day_apart(archive):
    morning = archive.assign_coords(time=archive.time - np.timedelta64(12, "h"))
    both = xr.concat(
        [archive, morning.assign(observation=morning.observation + 6)], "time", data_vars="minimal"
    )
    alone, together = (
        spp.backtest(d, "lmf", split_time="2011-01-01", days=10) for d in (archive, both)
    )
    evenings = together.daily.query("score == 'crps' and time.dt.hour == 21")["value"]
    assert evenings.tolist() == pytest.approx(
        alone.daily.query("score == 'crps'")["value"].tolist()
    )


def test_a_large_group_does_not_decide_the_pooled_comparison(archive):
    groups = {"small": ROAD, "large": archive.station}
    result = spp.backtest(archive, ["raw", "lmf"], groups=groups, **QUICK)
    own = [result.compare("variogram", group=name)["value"] for name in groups]
    expected = sum(values / values.mean() for values in own)
    pooled = result.compare("variogram")["value"]
    assert pooled["raw"] / pooled["lmf"] == pytest.approx(expected["raw"] / expected["lmf"])


def test_an_interval_beyond_the_range_of_the_members_is_flagged(archive):
    with pytest.warns(spp.SpatialppWarning, match="8 members span an interval of only 77.8%"):
        spp.backtest(archive, "raw", interval=0.9, end="2010-12-10")
