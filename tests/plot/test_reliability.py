import matplotlib.pyplot as plt
import numpy as np
import pytest

import spatialpp as spp

EVENT, CHANCE = np.tile([0, 0, 0, 1, 0, 1, 1, 1], 5), np.tile(np.repeat([0.15, 0.85], 4), 5)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_the_reliability_diagram_shows_frequencies_a_band_and_the_shares_of_cases():
    curve = spp.scores.reliability_curve(EVENT, CHANCE)
    ax = spp.plot.reliability_diagram(curve)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[0.15, 0.25], [0.85, 0.75]])
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {
        *curve.lower.values,
        *curve.upper.values,
    }
    assert [bar.get_height() for bar in ax.patches] == [0, 0.5, 0, 0, 0, 0, 0, 0, 0.5, 0]


def test_a_probability_that_rounding_left_below_a_tenth_is_counted_with_it():
    chance = np.where(CHANCE < 0.5, 1 - 0.9, 1 - 0.8)
    ax = spp.plot.reliability_diagram(spp.scores.reliability_curve(EVENT, chance, resamples=0))
    assert [bar.get_height() for bar in ax.patches][:3] == [0, 0.5, 0.5]


def test_quantile_diagrams_name_their_level_and_do_not_mix_with_probabilities():
    curve = spp.scores.quantile_reliability_curve(5 * EVENT, CHANCE, level=0.5, resamples=0)
    ax = spp.plot.reliability_diagram({"$a^$": curve, "b": curve}, units="mm")
    ax.figure.canvas.draw()
    assert ax.get_xlabel() == "Forecast 0.5 quantile (mm)"
    assert ax.get_xlim() == ax.get_ylim()
    with pytest.raises(spp.DataError, match="mix"):
        spp.plot.reliability_diagram({"a": curve, "b": spp.scores.reliability_curve(EVENT, CHANCE)})
    with pytest.raises(spp.DataError, match="roc_curve"):
        spp.plot.roc_curve(curve)


def test_roc_and_value_are_drawn_as_computed_by_hand():
    ax = spp.plot.roc_curve({"ours": spp.scores.roc_curve(EVENT, CHANCE)})
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[0, 0], [0.25, 0.75], [1, 1]])
    assert ax.get_legend().texts[0].get_text() == "ours, area 0.750"
    ax = spp.plot.economic_value(spp.scores.economic_value(EVENT, CHANCE, cost_loss=0.5))
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[0.5, 0.5]])


def test_the_lines_of_a_decomposition_are_labelled_with_their_skill():
    ax = spp.plot.decomposition({"ours": spp.scores.brier_decomposition(EVENT, CHANCE)})
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[0.01, 0.0625]])
    assert ax.texts
    for text in ax.texts:
        reliability, resolution = text.get_position()
        assert float(text.get_text()[:-1]) == pytest.approx(400 * (resolution - reliability))
