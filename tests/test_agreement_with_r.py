"""Figures from ensembleBMA 5.1.8, ensembleMOS 0.8.2 and ProbForecastGOP 1.3.2 on `srft`.

R's optimisers stop early, so objectives are compared, and not the loosely determined coefficients.
"""

import numpy as np
import pytest
from scipy import stats

import spatialpp as spp

# Training days are written as MMDD. Cases and each method's CRPS are (training, test).
WINDOWS = {
    "2004-01-31": {
        "days": [
            104, 105, 106, 108, 109, 110, 111, 112, 113, 114, 115, 116, 117, 118, 119, 120, 121,
            122, 123, 124, 125, 126, 127, 128, 129,
        ],
        "cases": (17879, 712),
        "raw": 1.5907295251,
        "emos+": (1.6478169273, 1.3938377928),
        "emos": (1.6030858009, 1.518040749),
        "bma": (1.6610189428, 1.380061751),
        "loglik": -45314.5796255315,
        "intercept": [
            17.1471790456, 12.8757887384, 17.6050216925, 15.8922000173, 12.67432037, 14.0837300758,
            26.7430544958, 13.6625360769,
        ],
        "slope": [
            0.93968280391, 0.95531565457, 0.93835930998, 0.94384845278, 0.95607058858,
            0.95076835265, 0.90362537496, 0.95229239985,
        ],
    },
    "2004-02-15": {
        "days": [
            115, 116, 117, 118, 119, 120, 121, 122, 123, 124, 125, 126, 127, 128, 129, 130, 131,
            201, 203, 204, 205, 207, 209, 211, 212,
        ],
        "cases": (17393, 756),
        "raw": 2.4003218419,
        "emos+": (1.5304195659, 2.0233016788),
        "emos": (1.5219570138, 2.0464005112),
        "bma": (1.5365984006, 2.0417325721),
        "loglik": -42772.2954484513,
        "intercept": [
            28.5523732001, 33.9466836697, 27.9026851966, 35.0758414145, 22.7341595938, 29.623428415,
            46.0064860813, 33.2549037072,
        ],
        "slope": [
            0.89886320509, 0.87926144619, 0.90167686094, 0.87479309782, 0.92035648695,
            0.89533822558, 0.83467624705, 0.88178974044,
        ],
    },
}  # fmt: skip
GROUPS = {"CMCG": 1, "ETA": 2, "GASP": 1, "GFS": 2, "JMA": 3, "NGPS": 3, "TCWB": 3, "UKMO": 4}
GROUP_LINES = {
    1: (17.4015418226, 0.93892871798),
    2: (14.4196372932, 0.94945102809),
    3: (18.3153858641, 0.93505668102),
    4: (13.6625360769, 0.95229239985),
}
PAIRS = [
    9770, 21584, 31088, 36803, 41802, 47308, 53524, 58291, 61239, 65872, 69090, 72606, 77205, 83556,
    86143, 85274, 91824, 95427, 98127, 96880, 100725, 101041, 102804, 108548, 107145, 106734,
    101821, 98209, 97437, 98955, 97849, 94372, 96363, 93346, 96045, 99595, 99026, 99168, 97386,
    96818, 95674, 94977, 95578, 95728, 88595, 88713, 86040, 85633, 82593, 84501, 82049, 81597,
    81612, 80406, 78931, 76842, 79584, 77771, 77314, 75818,
]  # fmt: skip
SEMIVARIANCES = [
    1.71, 2.41, 3.61, 4.25, 4.57, 5.05, 5.48, 5.85, 6.03, 6.13, 6.29, 6.46, 6.64, 7.02, 7.18, 7.24,
    7.22, 7.31, 7.33, 7.52, 7.81, 8.16, 8.4, 8.7, 8.74, 8.52, 8.91, 8.73, 8.61, 8.79, 8.85, 8.75,
    8.84, 9.03, 9.09, 9.03, 8.83, 8.82, 8.94, 9.03, 9.08, 9.16, 9.21, 9.06, 9.2, 8.93, 8.95, 9.44,
    9.28, 9.15, 9.52, 9.27, 9.72, 9.6, 9.66, 9.69, 9.54, 9.61, 9.56, 9.57,
]  # fmt: skip
each_day = pytest.mark.parametrize("day", WINDOWS)


def crps(fit, data):
    return float(fit.predict(data).crps(data.observation).mean())


def log_likelihood(fit, data):
    p = fit.parameters
    errors = (data.observation - p.intercept - p.slope * data.forecast).transpose(..., "member")
    return np.nansum(np.log(stats.norm.pdf(errors, 0, p.sd) @ p.weight.values))


@each_day
def test_training_window_is_that_of_ensemblebma(srft, day):
    train, today = spp.training_window(srft, day), srft.sel(time=day)
    assert (100 * train.time.dt.month + train.time.dt.day).values.tolist() == WINDOWS[day]["days"]
    assert (train.observation.count(), today.observation.count()) == WINDOWS[day]["cases"]
    assert crps(spp.method("raw").fit(train), today) == pytest.approx(WINDOWS[day]["raw"], abs=1e-9)


@each_day
@pytest.mark.parametrize("name", ["emos+", "emos"])
def test_emos_is_at_least_as_good_as_ensemblemos(srft, day, name):
    train, (in_training, in_test) = spp.training_window(srft, day), WINDOWS[day][name]
    fit = spp.method(name).fit(train)
    assert in_training - 1e-3 < crps(fit, train) <= in_training + 1e-6
    assert crps(fit, srft.sel(time=day)) == pytest.approx(in_test, rel=0.005)


def test_emos_plus_reaches_the_true_optimum(srft):
    train = spp.training_window(srft, "2004-01-31")
    assert crps(spp.EMOS().fit(train), train) == pytest.approx(1.647733, abs=5e-7)


@each_day
def test_bma_agrees_with_ensemblebma(srft, day):
    train, r = spp.training_window(srft, day), WINDOWS[day]
    fit = spp.BMA().fit(train)
    np.testing.assert_allclose(fit.parameters.intercept, r["intercept"], rtol=0, atol=1e-6)
    np.testing.assert_allclose(fit.parameters.slope, r["slope"], rtol=0, atol=1e-6)
    assert log_likelihood(fit, train) >= r["loglik"] - 0.01
    assert crps(fit, train) == pytest.approx(r["bma"][0], abs=1e-4)
    assert crps(fit, srft.sel(time=day)) == pytest.approx(r["bma"][1], rel=0.005)


def test_exchangeable_groups_agree_with_r(srft):
    train = spp.training_window(spp.read(srft, member_groups=GROUPS), "2004-01-31")
    fit = spp.BMA().fit(train)
    lines = np.column_stack([fit.parameters.intercept, fit.parameters.slope])
    np.testing.assert_allclose(lines, [GROUP_LINES[g] for g in GROUPS.values()], rtol=0, atol=1e-6)
    # R weights the update of sd by group size, and stops at -45408.79. Plain EM gets these.
    assert log_likelihood(fit, train) == pytest.approx(-45408.60, abs=0.01)
    assert fit.parameters.sd == pytest.approx(3.012, abs=5e-4)
    assert 1.6601141969 - 1e-3 < crps(spp.EMOS().fit(train), train) <= 1.6601141969 + 1e-6


def test_variogram_agrees_with_probforecastgop(srft):
    gop = spp.GOP(bins=np.arange(0, 601, 10))
    binned, model = gop.variogram(spp.training_window(srft, "2004-01-31"))
    np.testing.assert_allclose(binned.semivariance, SEMIVARIANCES, rtol=0.02)
    np.testing.assert_allclose(binned.pairs[1:], PAIRS[1:], rtol=0.02)
    assert binned.pairs[0] == pytest.approx(PAIRS[0], rel=0.03)  # R drops pairs at distance 0
    for fitted in model, spp.variogram.fit_wls(binned):
        found = [fitted.nugget, fitted.partial_sill, fitted.range]
        assert found == pytest.approx([2.132, 7.299, 121.887], rel=0.02)
