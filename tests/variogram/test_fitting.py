import gstools
import numpy as np
import pytest
import xarray as xr
from scipy import optimize, stats
from scipy.spatial.distance import cdist

import spatialpp as spp
from spatialpp.variogram import Exponential, Matern, empirical, fit_ml, fit_wls


def simulated(theirs, stations, days, gaps, seed=0):
    """Fields from a gstools model and NumPy's sampler, so that none of our code makes them."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, 400, (stations, 2))
    covariance = theirs.covariance(cdist(points, points)) + theirs.nugget * np.eye(stations)
    values = rng.multivariate_normal(np.zeros(stations), covariance, days, method="cholesky")
    values[rng.random(values.shape) < gaps] = np.nan
    coords = {"x": ("station", points[:, 0]), "y": ("station", points[:, 1])}
    return xr.DataArray(values, coords, ("time", "station"))


def exact_variogram(theirs):
    distance = np.linspace(5, 300, 40)
    variables = {"semivariance": ("bin", theirs.variogram(distance)), "pairs": ("bin", [50] * 40)}
    return xr.Dataset(variables, {"distance": ("bin", distance)})


EXPONENTIAL = gstools.Exponential(dim=2, var=3, nugget=1, len_scale=60)
MATERN = gstools.Matern(dim=2, var=3, nugget=0.5, len_scale=25 * np.sqrt(1.5), nu=1.5)
FITS = {
    "wls": lambda errors, model: fit_wls(empirical(errors, np.arange(0, 200, 4)), model),
    "ml": fit_ml,
}


@pytest.mark.parametrize("way", FITS)
def test_planted_exponential_parameters_are_recovered(way):
    model = FITS[way](simulated(EXPONENTIAL, 200, 300, gaps=0.1), "exponential")
    assert [model.nugget, model.partial_sill, model.range] == pytest.approx([1, 3, 60], rel=0.07)
    assert model.on_bound == ()


@pytest.mark.parametrize("way", FITS)
def test_planted_matern_parameters_are_recovered(way):
    model = FITS[way](simulated(MATERN, 200, 300, gaps=0.1), "matern")
    found = [model.nugget, model.partial_sill, model.range, model.smoothness]
    assert found == pytest.approx([0.5, 3, 25, 1.5], rel=0.1)


@pytest.mark.parametrize("way", FITS)
def test_a_gstools_family_is_fitted(way):
    truth = gstools.Spherical(dim=2, var=3, nugget=1, len_scale=120)
    model = FITS[way](simulated(truth, 150, 300, gaps=0), gstools.Spherical).to_gstools()
    assert isinstance(model, gstools.Spherical)
    assert [model.nugget, model.var, model.len_scale] == pytest.approx([1, 3, 120], rel=0.07)


def test_least_squares_reproduces_an_exact_variogram():
    model = fit_wls(exact_variogram(MATERN), "matern")
    found = [model.nugget, model.partial_sill, model.range, model.smoothness]
    assert found == pytest.approx([0.5, 3, 25, 1.5], rel=1e-6)


def test_least_squares_minimises_cressies_criterion():
    binned = empirical(simulated(EXPONENTIAL, 60, 5, gaps=0), np.arange(0, 300, 20))
    h, gamma, pairs = binned.distance.values, binned.semivariance.values, binned.pairs.values

    def residuals(p):
        return np.sqrt(pairs) * (gamma / (p[0] + p[1] * (1 - np.exp(-h / p[2]))) - 1)

    expected = optimize.least_squares(residuals, [1, 3, 60], ftol=1e-14, xtol=1e-14).x
    model = fit_wls(binned)
    assert [model.nugget, model.partial_sill, model.range] == pytest.approx(expected, rel=1e-4)


# Few gaps are taken out of one inverse, and many are factorised day by day. Over 91 stations,
# the correlation function is interpolated.
@pytest.mark.parametrize(("stations", "gaps"), [(30, 0.0), (100, 0.05), (100, 0.7)])
def test_likelihood_fit_is_the_maximum_of_the_plain_likelihood(stations, gaps):
    errors = simulated(EXPONENTIAL, stations, 12, gaps)
    errors.x[1], errors.y[1] = errors.x[0], errors.y[0]
    points = np.column_stack([errors.x, errors.y])
    distance = cdist(points, points)

    def deviance(logs):
        nugget, partial_sill, length = np.exp(logs)
        covariance = nugget * np.eye(stations) + partial_sill * np.exp(-distance / length)
        days = ((day, ~np.isnan(day)) for day in errors.values)
        return -sum(
            stats.multivariate_normal.logpdf(e[k], cov=covariance[k][:, k]) for e, k in days
        )

    expected = np.exp(optimize.minimize(deviance, np.log([1, 3, 60])).x)
    model = fit_ml(errors)
    assert [model.nugget, model.partial_sill, model.range] == pytest.approx(expected, rel=1e-3)


def test_a_held_sill_is_kept():
    assert fit_wls(exact_variogram(EXPONENTIAL), sill=5).sill == pytest.approx(5)


def test_a_model_that_is_given_keeps_its_smoothness():
    assert fit_wls(exact_variogram(MATERN), Matern(smoothness=1.2)).smoothness == 1.2


def test_a_nugget_of_zero_is_recorded():
    smooth = gstools.Matern(dim=2, var=3, len_scale=40, nu=1.5)
    for model in fit_wls(exact_variogram(smooth)), fit_ml(simulated(smooth, 80, 20, 0)):
        assert (model.nugget, model.on_bound) == (0, ("nugget",))


def test_a_variogram_that_never_levels_off_ends_on_the_bound_of_the_range():
    straight = exact_variogram(gstools.Linear(dim=1, nugget=0.1, len_scale=1000))
    with pytest.warns(spp.SpatialppWarning, match="range ended on a bound"):
        assert fit_wls(straight).on_bound == ("range",)


def test_a_gaussian_variogram_ends_on_the_bound_of_the_smoothness():
    with pytest.warns(spp.SpatialppWarning, match="smoothness ended on a bound"):
        model = fit_wls(exact_variogram(gstools.Gaussian(nugget=0.1, len_scale=60)), "matern")
    assert "smoothness" in model.on_bound


def test_too_few_bins_are_refused():
    with pytest.raises(spp.DataError, match="2 bins .* needs 3"):
        fit_wls(exact_variogram(EXPONENTIAL).isel(bin=[0, 1]), Exponential)
