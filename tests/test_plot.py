import matplotlib.pyplot as plt
import numpy as np
import pytest

import spatialpp as spp

MODEL = spp.variogram.Exponential(nugget=0.2, partial_sill=0.8, range=100)


@pytest.fixture
def errors(archive):
    yield spp.fields.sample(MODEL, archive, 30, seed=1)
    plt.close("all")


def test_the_variogram_plot_shows_the_bins_and_the_model(errors):
    binned = spp.variogram.empirical(errors, 10)
    ax = spp.plot.variogram(binned, MODEL, units="degC")
    points, curve, _ = ax.lines
    np.testing.assert_array_equal(points.get_ydata(), binned.semivariance)
    np.testing.assert_allclose(curve.get_ydata(), 1 - 0.8 * np.exp(-curve.get_xdata() / 100))
    assert ax.get_ylabel() == "Semivariance (°C²)"


def test_maps_show_the_fields_on_one_scale_and_keep_text_as_text(errors):
    axes = spp.plot.fields(errors.assign_attrs(units=r"$\nonsense$"), 2, label="$a^$", centre=0)
    axes[0].figure.canvas.draw()
    first, second = (ax.collections[0] for ax in axes)
    np.testing.assert_array_equal(second.get_array(), errors[1])
    assert first.get_clim() == second.get_clim()
    assert sum(first.get_clim()) == 0
