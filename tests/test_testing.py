"""`check_method` passes a sound margin, and names each fault that is planted in one."""

from dataclasses import dataclass, field

import numpy as np
import pytest
import xarray as xr

import spatialpp as spp
from spatialpp.distributions import Normal


@dataclass(frozen=True, kw_only=True)
class Sound(spp.Method):
    def estimate(self, cases):
        errors = cases.observation - cases.mean
        days = np.sum(~np.isnan(table := cases.table(errors)), axis=0)
        parameters = {
            "bias": spp.parameter(errors.mean(), "mean error"),
            "local_bias": spp.parameter(np.nansum(table, axis=0) / (days + 1), "", "station"),
            "sd": spp.parameter(errors.std() + 0.1, "spread"),
        }
        return xr.Dataset(parameters, {"station": cases.station_labels})

    def distribution(self, parameters, cases):
        return Normal(cases.mean + cases.local(parameters, "bias"), float(parameters.sd))


class ByPosition(Sound):
    def distribution(self, parameters, cases):
        bias = parameters.local_bias.values.take(cases.station_index, mode="clip")
        return Normal(cases.mean + bias, float(parameters.sd))


class Unseeded(Sound):
    def estimate(self, cases):
        return super().estimate(cases).assign(sd=1 + np.random.default_rng().random())


@dataclass(frozen=True, kw_only=True)
class WithAList(Sound):
    weights: list = field(default_factory=lambda: [1, 2])


class ChangesItsInput(Sound):
    def estimate(self, cases):
        cases.data.observation.values[0] = 0
        return super().estimate(cases)


class ReadsMembers(Sound):
    def distribution(self, parameters, cases):
        return Normal(np.median(cases.filled, axis=1), float(parameters.sd))


class PoolsTimes(Sound):
    def distribution(self, parameters, cases):
        return Normal(cases.mean, 1 + len(cases) / 100)


class OnlyKnownStations(Sound):
    def distribution(self, parameters, cases):
        bias = parameters.local_bias.sel(station=cases.station_labels).values
        return Normal(cases.mean + bias[cases.station_index], 1.0)


class DividesBySpread(Sound):
    def distribution(self, parameters, cases):
        return Normal(cases.mean, 1 / np.sqrt(cases.variance + (cases.members is None)))


def with_wrong(answer, scale):
    class Wrong(Normal):
        pass

    setattr(Wrong, answer, lambda self, *x: getattr(Normal, answer)(self, *x) * scale)

    class Miscalculated(Sound):
        def distribution(self, parameters, cases):
            return Wrong(cases.mean + 9, 2.0)

    return Miscalculated()


def test_a_sound_margin_passes():
    assert spp.testing.check_method(Sound()) is None


@pytest.mark.parametrize("support", [(0, np.inf), (0, 1), (-np.inf, 100)])
def test_the_simulated_data_lie_within_a_methods_bounds_and_reach_them(support):
    class Bounded(Sound):
        needs = spp.Needs(support=support)

        def estimate(self, cases):
            seen.extend(cases.observation)
            raise spp.DataError("Enough.")

    seen = []
    with pytest.raises(AssertionError, match="Enough"):
        spp.testing.check_method(Bounded())
    assert np.isin([min(seen), max(seen)], support).tolist() == np.isfinite(support).tolist()


@pytest.mark.parametrize(
    ("method", "finding"),
    [
        (ByPosition(), "matches stations and members by label"),
        (Unseeded(), "after a second fit"),
        (WithAList(), r"It was loaded as WithAList\(weights=\(1, 2\)\)"),
        (ChangesItsInput(), "The training data have changed"),
        (ReadsMembers(), "It fails without members"),
        (PoolsTimes(), "beside another time"),
        (OnlyKnownStations(), "forecasts at new stations.*\n  KeyError"),
        (DividesBySpread(), "With identical members"),
        (with_wrong("cdf", 0.9), "do not agree with `cdf`"),
        (with_wrong("std", 2), "do not agree with `std`"),
        (with_wrong("crps", 1.2), "do not agree with `crps`"),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_a_fault_is_found_and_named(method, finding):
    with pytest.raises(AssertionError, match=f"(?s)^{method.name} fails.*({finding})"):
        spp.testing.check_method(method)


def test_what_it_cannot_check_is_refused(archive):
    with pytest.raises(spp.OptionError, match="takes a Method object"):
        spp.testing.check_method(Sound)
    with pytest.raises(spp.DataError, match="at least 6 stations"):
        spp.testing.check_method(Sound(), data=archive.isel(station=[0, 1]))
