import gstools
import numpy as np
import pytest
import skgstat
from hypothesis import given
from hypothesis import strategies as st

import spatialpp as spp
from spatialpp.variogram import Exponential, Matern, from_gstools

LAGS = np.array([0.01, 1, 10, 50, 200, 5000])
MODELS = [
    Exponential(nugget=0.4, partial_sill=1, range=30),
    Matern(nugget=0.4, partial_sill=1, range=30, smoothness=1.7),
    Matern(nugget=0.4, partial_sill=1, range=30, smoothness=0.12),
]


def test_matern_with_smoothness_half_is_exponential():
    lags = np.append(0, LAGS)
    np.testing.assert_allclose(Matern(range=30).correlation(lags), np.exp(-lags / 30), atol=1e-14)


def test_matern_with_smoothness_three_halves_has_its_closed_form():
    u = np.array([0, 1e-200, 0.1, 3, 1e6])
    np.testing.assert_allclose(Matern(smoothness=1.5).correlation(u), (1 + u) * np.exp(-u))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("latlon", [False, True])
def test_conversion_to_gstools_and_back_keeps_the_variogram(model, latlon):
    theirs = model.to_gstools(latlon=latlon)
    np.testing.assert_allclose(theirs.variogram(LAGS), model.variogram(LAGS), rtol=1e-10)
    back = from_gstools(theirs)
    assert type(back) is type(model)
    np.testing.assert_allclose(back.variogram(LAGS), model.variogram(LAGS), rtol=1e-12)
    assert [theirs.variogram(1e5), back.variogram(1e5)] == pytest.approx([1.4, 1.4])


def test_the_documented_conversion_to_scikit_gstat_holds():
    exponential, matern, _ = MODELS
    theirs = skgstat.models.exponential(LAGS, 3 * 30, 1, 0.4)
    np.testing.assert_allclose(exponential.variogram(LAGS), theirs)
    theirs = skgstat.models.matern(LAGS, 4 * 30 * np.sqrt(1.7), 1, 1.7, 0.4)
    np.testing.assert_allclose(matern.variogram(LAGS), theirs)


class Cauchy(gstools.CovModel):
    def cor(self, h):
        return 1 / (1 + h**2)


@pytest.mark.parametrize(
    "theirs",
    [
        gstools.Spherical(dim=2, var=1, nugget=0.4, len_scale=80),
        gstools.Gaussian(dim=2, var=2, len_scale=40),
        gstools.Stable(dim=3, var=2, len_scale=40, alpha=1.2),
        gstools.TPLExponential(dim=2, var=2, len_scale=90, len_low=5),
        gstools.Exponential(dim=2, len_scale=60, rescale=3),
        gstools.Exponential(dim=2, len_scale=[60, 15], angles=0.5),
        Cauchy(dim=2, var=3, len_scale=20),
        gstools.Exponential(dim=2, len_scale=10, nugget=0.2)
        + gstools.Stable(dim=2, var=2, len_scale=90),
        gstools.Nugget(dim=2, nugget=2),
    ],
    ids=lambda model: model.name,
)
def test_any_gstools_model_keeps_its_covariance(theirs):
    points = np.random.default_rng(0).uniform(0, 100, (6, 2))
    steps = np.pad(points[1:] - points[0], ((0, 0), (0, theirs.dim - 2))).T
    ours = from_gstools(theirs)
    np.testing.assert_allclose(
        ours.covariance(points)[0, 1:], theirs.cov_spatial(steps), atol=1e-12
    )
    np.testing.assert_allclose(ours.to_gstools().cov_spatial(steps), theirs.cov_spatial(steps))
    assert ours.sill == pytest.approx(theirs.sill)


def test_a_gstools_model_in_radians_is_converted_to_km():
    theirs = gstools.Gaussian(latlon=True, len_scale=0.02)
    ours = from_gstools(theirs).covariance({"latitude": [0, 0], "longitude": [0, 1]})
    assert ours[0, 1] == pytest.approx(theirs.cov_yadrenko(np.radians(1)))


def test_the_nugget_goes_by_station_and_not_by_distance():
    covariance = Exponential(nugget=0.2, partial_sill=0.8).covariance([[0, 0], [0, 0]])
    np.testing.assert_allclose(covariance, [[1, 0.8], [0.8, 1]])


@given(st.floats(0.1, 5), st.floats(10, 30_000), st.integers(0, 100))
def test_every_matern_model_is_positive_definite_on_the_globe(smoothness, length, seed):
    rng = np.random.default_rng(seed)
    globe = {"latitude": rng.uniform(-90, 90, 25), "longitude": rng.uniform(0, 360, 25)}
    covariance = Matern(range=length, smoothness=smoothness).covariance(globe)
    assert np.linalg.eigvalsh(covariance).min() > -1e-11


@pytest.mark.parametrize(
    "options", [{"nugget": -1}, {"range": 0}, {"smoothness": np.nan}, {"partial_sill": 0}]
)
def test_impossible_parameters_are_refused(options):
    with pytest.raises(spp.OptionError, match=next(iter(options))):
        Matern(**options)
