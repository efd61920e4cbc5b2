"""Scores and checks of calibration, for NumPy arrays and DataArrays. The observation comes first.

Lower is better unless a function says otherwise. NaN marks a missing value, and a case that cannot
be scored is NaN.
DataArrays are matched by label, and their members are along `sample` or `member`. Plain ensembles
have the shape (..., member), and plain fields (..., field, station).

The CRPS, the quantile and energy scores, errors, widths and sharpness are in the units of the
observation. `weights` are for the cases and `member_weights` for the members; by default all count
alike. A `level` is that of a quantile, and a `confidence` that of an interval or a band.
"""

from spatialpp.scores.calibration import (
    beta_bias,
    beta_score,
    pit,
    pit_histogram,
    pit_variance,
    rank,
    rank_histogram,
    reliability_index,
)
from spatialpp.scores.comparison import block_bootstrap, diebold_mariano, skill_score
from spatialpp.scores.decisions import economic_value, roc_area, roc_curve
from spatialpp.scores.decomposition import (
    Decomposition,
    brier_decomposition,
    quantile_decomposition,
)
from spatialpp.scores.envelope import variogram_coverage, variogram_envelope
from spatialpp.scores.joint import (
    determinant_sharpness,
    energy_score,
    euclidean_error,
    spatial_median,
    variogram_score,
)
from spatialpp.scores.joint_ranks import (
    average_rank,
    band_depth_rank,
    multivariate_rank,
    spanning_tree_rank,
)
from spatialpp.scores.reliability import quantile_reliability_curve, reliability_curve
from spatialpp.scores.serial import autocorrelation, ljung_box
from spatialpp.scores.station import (
    brier_score,
    crps_ensemble,
    crps_mixture,
    crps_normal,
    crps_t,
    dawid_sebastiani,
    log_score_mixture,
    log_score_normal,
    log_score_t,
    quantile_score,
    twcrps_ensemble,
    twcrps_normal,
)
from spatialpp.scores.summaries import (
    average,
    correlation,
    coverage,
    mae,
    rmse,
    root_mean_variance,
    width,
)
from spatialpp.scores.vectors import vector_scores

__all__ = [
    "Decomposition",
    "autocorrelation",
    "average",
    "average_rank",
    "band_depth_rank",
    "beta_bias",
    "beta_score",
    "block_bootstrap",
    "brier_decomposition",
    "brier_score",
    "correlation",
    "coverage",
    "crps_ensemble",
    "crps_mixture",
    "crps_normal",
    "crps_t",
    "dawid_sebastiani",
    "determinant_sharpness",
    "diebold_mariano",
    "economic_value",
    "energy_score",
    "euclidean_error",
    "ljung_box",
    "log_score_mixture",
    "log_score_normal",
    "log_score_t",
    "mae",
    "multivariate_rank",
    "pit",
    "pit_histogram",
    "pit_variance",
    "quantile_decomposition",
    "quantile_reliability_curve",
    "quantile_score",
    "rank",
    "rank_histogram",
    "reliability_curve",
    "reliability_index",
    "rmse",
    "roc_area",
    "roc_curve",
    "root_mean_variance",
    "skill_score",
    "spanning_tree_rank",
    "spatial_median",
    "twcrps_ensemble",
    "twcrps_normal",
    "variogram_coverage",
    "variogram_envelope",
    "variogram_score",
    "vector_scores",
    "width",
]
