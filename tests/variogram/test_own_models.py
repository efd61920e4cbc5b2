"""A covariance model of a user is its correlation function, and nothing more."""

from dataclasses import dataclass

import gstools
import numpy as np
import pytest
import xarray as xr

import spatialpp as spp
from spatialpp.variogram import CovarianceModel, Exponential

POINTS = np.random.default_rng(1).uniform(0, 400, (40, 2))
DISTANCES = np.linalg.norm(POINTS[:, None] - POINTS, axis=-1)


@dataclass(frozen=True, kw_only=True)
class Stable(CovarianceModel):
    power: float = 1.5

    def shape(self, scaled):
        return np.exp(-(scaled**self.power))


class Cauchy(Exponential):
    def shape(self, scaled):
        return 1 / (1 + scaled**2)


PLANTED = Stable(nugget=0.2, partial_sill=0.8, range=90)


@pytest.mark.parametrize("sampler", ["cholesky", "vecchia"])
def test_both_samplers_draw_its_covariance(sampler):
    fields = spp.fields.sample(PLANTED, POINTS, 40_000, seed=1, sampler=sampler)
    expected = 0.2 * np.eye(40) + 0.8 * np.exp(-((DISTANCES / 90) ** 1.5))
    assert np.abs(np.cov(fields.T) - expected).max() < 0.03


def test_both_fits_find_its_planted_range():
    errors = spp.fields.sample(PLANTED, POINTS, 1500, seed=1)
    by_squares = spp.variogram.fit_wls(spp.variogram.empirical(errors), Stable)
    for fitted in by_squares, spp.variogram.fit_ml(errors, Stable()):
        assert (type(fitted), fitted.power) == (Stable, 1.5)
        assert (fitted.range, fitted.nugget) == pytest.approx((90, 0.2), rel=0.1)


@pytest.mark.parametrize("model", [Stable(power=1.2), Cauchy()])
def test_a_fit_with_it_is_saved_with_its_class_and_fields(model, train, today, tmp_path):
    fit = spp.Spatial(spp.EMOS(), model=model).fit(train)
    fit.save(tmp_path / "fit.nc")
    loaded = spp.load(tmp_path / "fit.nc")
    assert (loaded, loaded.method.model) == (fit, model)
    xr.testing.assert_identical(*(f.predict(today).sample(5, seed=1) for f in (fit, loaded)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("spatialpp.contract.storage.MODELS", {})
        with pytest.raises(spp.FileError, match=f"model '.*{type(model).__name__}'.*Import"):
            spp.load(tmp_path / "fit.nc")


@pytest.mark.parametrize(
    ("model", "peer"),
    [
        (PLANTED, gstools.Stable(dim=2, var=0.8, nugget=0.2, len_scale=90, alpha=1.5)),
        (Cauchy(range=90), gstools.Rational(dim=2, len_scale=90, alpha=1)),
    ],
)
def test_it_converts_to_gstools_with_its_own_shape(model, peer):
    distances = np.linspace(1, 500, 9)
    np.testing.assert_allclose(model.to_gstools().variogram(distances), peer.variogram(distances))


@pytest.mark.parametrize(
    ("name", "override"),
    [
        ("covariance", lambda self, locations: np.eye(len(locations))),
        ("correlation", lambda self, distance: np.exp(-np.square(distance))),
        ("variogram", lambda self, distance: np.sqrt(distance)),
        ("sill", property(lambda self: 7.0)),
    ],
)
def test_an_override_that_would_be_ignored_is_refused(name, override):
    model = type("Changed", (Exponential,), {name: override})()
    errors = spp.fields.sample(Exponential(), POINTS, 9, seed=1)
    for use in (
        lambda: spp.variogram.fit_ml(errors, model),
        lambda: spp.variogram.fit_wls(spp.variogram.empirical(errors), model),
        lambda: spp.fields.sample(model, POINTS, 1, sampler="vecchia"),
    ):
        with pytest.raises(spp.OptionError, match=f"Changed overrides `{name}`.*`shape`"):
            use()


def test_the_exact_sampler_follows_an_override_of_the_correlation():
    class Tapered(Exponential):
        def correlation(self, distance):
            return super().correlation(distance) * np.exp(-np.square(distance / 60))

    fields = spp.fields.sample(Tapered(range=200), POINTS, 40_000, seed=1)
    expected = np.exp(-DISTANCES / 200 - (DISTANCES / 60) ** 2)
    assert np.abs(np.cov(fields.T) - expected).max() < 0.03


def test_an_override_that_agrees_with_the_shape_is_allowed():
    class Direct(Exponential):
        def variogram(self, distance):
            return self.sill - self.partial_sill * np.exp(-np.asarray(distance) / self.range)

    fields = [
        spp.fields.sample(kind(range=50), POINTS, 2, seed=1) for kind in (Direct, Exponential)
    ]
    xr.testing.assert_identical(*fields)


@pytest.mark.parametrize("shape", [lambda u: 2 * np.exp(-u), lambda u: u * np.nan, lambda u: u[:1]])
def test_a_shape_that_is_no_correlation_is_refused(shape):
    model = type("Odd", (CovarianceModel,), {"shape": lambda self, scaled: shape(scaled)})
    with pytest.raises(spp.OptionError, match="`shape` of Odd is no correlation"):
        spp.GOP(model=model)


def test_an_option_that_a_fit_would_lose_is_refused(train):
    class Steep(CovarianceModel):
        def __init__(self, power=1, **fields):
            super().__init__(**fields)
            self.power = power

        def shape(self, scaled):
            return (1 + scaled**2) ** -self.power

    with pytest.raises(spp.OptionError, match="Steep would lose 'power'"):
        spp.GOP(model=Steep(power=5)).fit(train)
