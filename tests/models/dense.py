"""The oracle for linear models: write out the covariance of all observations, and solve it."""

from dataclasses import dataclass

import numpy as np


def same(left, right, keys):
    """For each row of one frame and each row of another, whether they share these keys."""
    shared = np.ones((left.height, right.height), dtype=bool)
    for name in keys:
        shared &= left[name].to_numpy()[:, None] == right[name].to_numpy()
    return shared


@dataclass
class Dense:
    """Observations `x` with weights `w`, and the unknown means that they are to estimate."""

    x: np.ndarray
    w: np.ndarray
    covariance: np.ndarray  # Among the observations.
    cross: np.ndarray  # A row per unknown mean, a column per observation.
    variance: np.ndarray  # Of each unknown mean.

    @classmethod
    def nested(cls, rows, nodes, levels, betweens, within, shock=0.0):
        """For the nodes at any level. A variance is a number, or a function of a frame's rows."""
        rows = rows.filter(rows["w"] > 0)
        x, w = rows["x"].to_numpy(), rows["w"].to_numpy()
        covariance = np.diag(shock + within / w)
        cross, variance = np.zeros((nodes.height, rows.height)), np.zeros(nodes.height)
        for depth, between in enumerate(betweens, start=1):
            keys = levels[:depth]
            of_rows = between(rows) if callable(between) else between
            covariance += same(rows, rows, keys) * of_rows
            if keys[-1] in nodes.columns:
                cross += same(nodes, rows, keys) * of_rows
                variance += between(nodes) if callable(between) else between
        return cls(x, w, covariance, cross, variance)

    def collective_weights(self, collective):
        """The collective as a weighted sum of the observations; a known one takes none of them."""
        if collective == "credibility":
            weights = np.linalg.solve(self.covariance, np.ones_like(self.w))
            return weights / weights.sum()
        return self.w / self.w.sum() if collective == "weighted" else np.zeros_like(self.w)

    def best(self, collective):
        """The best linear estimates and their root mean squared errors."""
        return self.linear(np.linalg.solve(self.covariance, self.cross.T).T, collective)

    def linear(self, own, collective):
        """The same for any weights on the observations, the rest going to the collective."""
        weights = own + np.outer(1 - own.sum(axis=1), self.collective_weights(collective))
        known = 0.0 if isinstance(collective, str) else collective
        error = self.variance + ((weights @ self.covariance - 2 * self.cross) * weights).sum(axis=1)
        return known + weights @ (self.x - known), np.sqrt(error.clip(0))
