"""The coverage of a fixed effect's interval, with far less noise than a count of hits has."""

import numpy as np
from scipy.special import ndtr


def ideal_estimates(exog, endog, loadings, deviations):
    """Return the estimates and their standard errors, with the true covariance of the rows.

    The `loadings` multiply standard normal effects, and the errors have these `deviations`.
    """
    fixed, count = exog.shape[1], loadings.shape[1]
    columns = np.hstack([exog, loadings]) / deviations[:, None]
    inverse = np.linalg.inv(columns.T @ columns + np.diag([0] * fixed + [1] * count))[:fixed]
    return inverse @ (columns.T @ (endog / deviations)), np.sqrt(np.diag(inverse))


def chance_to_cover(lower, upper, estimate, error):
    """Return the chance that an interval covers, given its place beside the ideal estimate.

    That place does not change with the true effects, so it is independent of the ideal estimate,
    which is normal. The mean of this chance is therefore the coverage.
    """
    return ndtr((upper - estimate) / error) - ndtr((lower - estimate) / error)
