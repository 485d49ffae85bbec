"""The oracle for a vector per group: one covariance matrix for all observations, solved densely."""

import numpy as np


def dense_solve(group, design, values, noise, between, *, groups, mean=None, averaging=None):
    """Each group's estimates and their root mean squared errors, and the collective.

    Observation j is design[j] @ (the vector of group[j]) plus noise. The collective is `mean`, or
    `averaging @ values`, or by default the generalised least squares one.
    """
    covariance = (design @ between @ design.T) * (group[:, None] == group) + noise
    inverse = np.linalg.inv(covariance)
    if mean is not None:
        averaging = np.zeros(design.T.shape)
    elif averaging is None:
        averaging = np.linalg.solve(design.T @ inverse @ design, design.T @ inverse)
    collective = averaging @ values if mean is None else np.asarray(mean)
    estimates, errors = [], []
    for each in groups:
        target = between @ design.T * (group == each)
        gain = target @ inverse
        estimates.append(collective + gain @ (values - design @ collective))
        weights = gain + (np.eye(len(between)) - gain @ design) @ averaging
        errors.append(np.diag(weights @ covariance @ weights.T - 2 * weights @ target.T + between))
    return np.array(estimates), np.sqrt(np.clip(errors, 0, None)), collective


def random_covariance(rng, size, rank=None):
    root = rng.normal(size=(size, size + 1 if rank is None else rank))
    return root @ root.T


def by_group(fit, name):
    """A column of the table, with a row per group."""
    return fit.table[name].to_numpy().reshape(-1, fit.structure.height)
