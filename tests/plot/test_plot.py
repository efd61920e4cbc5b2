import matplotlib.pyplot as plt
import numpy as np
import pytest

import spatialpp as spp

MODEL = spp.variogram.Exponential(nugget=0.2, partial_sill=0.8, range=100)


@pytest.fixture
def errors(archive):
    return spp.fields.sample(MODEL, archive, 30, seed=1)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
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


def test_histogram_bars_are_relative_to_flat_inside_a_binomial_band():
    ax = spp.plot.rank_histogram([30, 10, 20, 20, 20], merge=2)
    assert [bar.get_height() for bar in ax.containers[0]] == [1, 1, 1]
    ax = spp.plot.pit_histogram([0.1] * 75 + [0.9] * 25 + [np.nan], bins=2)
    assert [bar.get_height() for bar in ax.containers[0]] == [1.5, 0.5]
    band = ax.patches[-1].get_data()
    assert (band.baseline[0], band.values[0]) == (40 / 50, 60 / 50)  # 95% of 100 coin tosses


def test_the_exceedance_map_shows_the_share_of_fields(errors):
    above, below = (spp.plot.exceedance(errors, 0.5, above=a).collections[0] for a in (True, False))
    np.testing.assert_allclose(above.get_array(), np.mean(errors.values > 0.5, axis=0))
    np.testing.assert_allclose(below.get_array(), 1 - above.get_array())


def test_a_map_across_the_date_line_stays_in_one_piece():
    fields = spp.fields.sample(MODEL, {"latitude": [0, 1], "longitude": [179, -179]}, 1, seed=1)
    assert spp.plot.fields(fields)[0].collections[0].get_offsets()[:, 0].tolist() == [179, 181]


def test_the_distribution_of_a_minimum_takes_the_stations_that_were_observed(errors):
    observation = errors[0].where(errors.station < "00010")
    ax = spp.plot.group_distribution({"mine": errors}, observation=observation, threshold=-1)
    lowest = errors.values[:, :9].min(axis=1)
    np.testing.assert_array_equal(ax.lines[0].get_xdata()[1:], np.sort(lowest))
    assert ax.lines[0].get_label() == f"mine: {np.mean(lowest <= -1):.0%}"
    assert ax.lines[1].get_xdata()[0] == lowest[0]


def test_the_envelope_plot_shows_the_observed_variogram(errors):
    envelope = spp.scores.variogram_envelope(errors[0], errors[1:], 8)
    ax = spp.plot.variogram_envelope(envelope, units="m/s")
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), envelope.semivariance)
    assert ax.get_ylabel() == "Semivariance ((m/s)²)"


def test_figures_of_a_study_show_its_tables(archive):
    result = spp.backtest(archive, ["raw", "bma"], days=20, seed=1)
    table = result.compare()
    ax = spp.plot.score_differences(table, label="CRPS", units="K")
    assert ax.collections[1].get_offsets()[:, 0].tolist() == table["difference"].tolist()
    assert ax.get_xlabel() == "CRPS minus that of bma (K)"
    lines = spp.plot.parameters(result.parameters, "slope").lines
    assert [line.get_label() for line in lines] == [f"E{k} and 1 more" for k in (1, 3, 5, 7)]
    expected = result.parameters.query("parameter == 'slope' and member == 'E3'")["value"]
    np.testing.assert_array_equal(lines[1].get_ydata(), expected)


def test_a_confidence_in_percent_is_refused():
    with pytest.raises(spp.OptionError, match="confidence must lie between 0 and 1"):
        spp.plot.rank_histogram([5, 5], confidence=95)
