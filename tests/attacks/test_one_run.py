import numpy as np
import pytest
from scipy.stats import multivariate_normal

from semi_cli.attacks.metric import Covariance, Metric
from semi_cli.attacks.one_run import joint_scores


def test_each_score_is_a_gaussian_log_ratio_with_the_other_coins_as_noise():
    rng = np.random.default_rng(0)
    sample, shifts, residual = rng.normal(size=(50, 6)), rng.normal(size=(4, 6)), rng.normal(size=6)
    covariance = Covariance(sample.astype("f4"))
    scores = joint_scores(shifts, residual, Metric(covariance, 0.5, 0.2))
    for index, shift in enumerate(shifts):
        others = np.delete(shifts, index, axis=0)
        noise = multivariate_normal(
            others.sum(0) / 2, 0.5 * covariance.times(np.eye(6)) + 0.2 * np.eye(6) + others.T @ others / 4
        )
        assert scores[index] == pytest.approx(
            noise.logpdf(residual - shift) - noise.logpdf(residual), abs=1e-4
        )
