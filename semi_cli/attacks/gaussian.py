"""The exact likelihood ratio of two Gaussians."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def log_ratio(
    x: Array, mean_in: Array, covariance_in: Array, mean_out: Array, covariance_out: Array
) -> Array:
    """Return log N(x; in) − log N(x; out). Leading axes broadcast."""
    return _log_density(x - mean_in, covariance_in) - _log_density(x - mean_out, covariance_out)


def _log_density(residual: Array, covariance: Array) -> Array:
    distance = np.einsum("...i,...ij,...j->...", residual, np.linalg.inv(covariance), residual, optimize=True)
    return -0.5 * (distance + np.linalg.slogdet(covariance).logabsdet)
