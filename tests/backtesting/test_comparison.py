import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests

import spatialpp as spp
from spatialpp.backtesting.comparison import against_reference
from spatialpp.backtesting.score_table import TABLE


def test_p_values_that_lie_close_together_are_adjusted_as_by_holm():
    noise = np.random.default_rng(0).normal(size=60)
    gaps = {"a": 0.3, "b": 0.31, "c": 0.32, "d": 0.9}
    series = pd.DataFrame({name: 5 + gap + noise - noise.mean() for name, gap in gaps.items()})
    plain = [spp.scores.diebold_mariano(series[name].to_numpy(), 5.0).p_value for name in gaps]
    table = against_reference(series.assign(best=5.0), np.ones(60), TABLE["crps"], None, seed=1)
    np.testing.assert_allclose(table["p_value"][list(gaps)], multipletests(plain, method="holm")[1])
