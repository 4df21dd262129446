"""The paper's tree, grown the slow and obvious way: a least-squares solve for each candidate."""

from typing import NamedTuple

import numpy as np

from tests.random_models import DISTRIBUTIONS


class Leaf(NamedTuple):
    rows: np.ndarray
    mass: np.ndarray
    incomplete: np.ndarray
    box: dict
    depth: int


class Candidate(NamedTuple):
    score: float
    leaf: Leaf
    feature: int
    threshold: float
    children: tuple


class ObviousTree:
    """Grows by the parameters of a ``PRTreeRegressor`` whose ``sigma`` is one vector."""

    def __init__(self, settings, X, y, weight):
        self.settings, self.X, self.y, self.weight = settings, X, y.reshape(len(y), -1), weight
        self.cdf = DISTRIBUTIONS[settings.kernel](settings.kernel_param).cdf
        incomplete = np.isnan(X).any(axis=1) & (settings.missing_scope == "row")
        self.leaves = [Leaf(np.arange(len(X)), np.ones(len(X)), incomplete, {}, 0)]
        self.splits = []
        offered = self.candidates(self.leaves[0])
        while offered and len(self.leaves) < settings.max_leaf_nodes:
            tried = offered
            if settings.search == "proxy" and not settings.by_node:
                tried = self.best_scored(offered)
            errors = np.array([self.solve(self.leaves_after(option))[1] for option in tried])
            best = tried[np.argmax(errors <= errors.min() * (1 + 1e-10))]
            if errors.min() > (1 - settings.cp) * self.solve(self.leaves)[1]:
                break
            self.leaves = self.leaves_after(best)
            self.splits.append((best.feature, best.threshold))
            offered = [option for option in offered if option.leaf is not best.leaf]
            offered += [option for child in best.children for option in self.candidates(child)]
        self.gamma, self.error = self.solve(self.leaves)

    def leaves_after(self, candidate):
        return [*(leaf for leaf in self.leaves if leaf is not candidate.leaf), *candidate.children]

    def solve(self, leaves):
        root = np.sqrt(self.weight)[:, None]
        P = np.column_stack([leaf.mass for leaf in leaves])
        gamma = np.linalg.lstsq(root * P, root * self.y, rcond=None)[0]
        return gamma, np.sum((root * (self.y - P @ gamma)) ** 2)

    def best_scored(self, candidates):
        ranked = sorted(candidates, key=lambda candidate: -round(candidate.score, 9))
        return ranked[: self.settings.n_candidates]

    def holds_enough(self, mass, least):
        return np.average(mass > least, weights=self.weight) > self.settings.prop_x + 1e-12

    def candidates(self, leaf):
        settings, found = self.settings, []
        faint = leaf.depth > 0 and not self.holds_enough(leaf.mass, 2 * settings.p_min)
        if faint or leaf.depth == settings.max_depth:
            return []
        for feature in range(self.X.shape[1]):
            xs, k = self.X[leaf.rows, feature], settings.min_samples_leaf
            xs = np.sort(xs[xs == xs])
            values = np.unique(xs[k - 1 : len(xs) - k + 1]) if len(xs) >= 2 * k else xs[:0]
            thresholds = (values[1:] + values[:-1]) / 2
            middle = len(thresholds) // 2
            for walk in (thresholds[:middle][::-1], thresholds[middle:]):
                for threshold in walk:
                    option = self.split(leaf, feature, threshold)
                    if not all(self.holds_enough(c.mass, settings.p_min) for c in option.children):
                        break
                    found.append(option)
        found.sort(key=lambda option: (option.feature, option.threshold))
        return self.best_scored(found) if settings.search == "proxy" else found

    def split(self, leaf, feature, threshold):
        x, sigma = self.X[:, feature], self.settings.sigma[feature]
        lower, upper = leaf.box.get(feature, (-np.inf, np.inf))
        hard = share = (x <= threshold).astype(float)
        if sigma > 0:
            a, t, b = self.cdf((np.array([[lower], [threshold], [upper]]) - x) / sigma)
            share = np.divide(t - a, b - a, out=hard.copy(), where=b - a > np.finfo(float).eps)
        share = np.where(leaf.incomplete, (0.5, hard, share)[self.settings.fill_type], share)
        share = np.where(np.isnan(x), 0.5, share)
        *sides, score = self.assign(leaf.rows, x, threshold)
        intervals = (lower, threshold), (threshold, upper)
        incomplete = leaf.incomplete | np.isnan(x)
        children = tuple(
            Leaf(
                rows, leaf.mass * part, incomplete, {**leaf.box, feature: interval}, leaf.depth + 1
            )
            for rows, part, interval in zip(sides, (share, 1 - share), intervals, strict=True)
        )
        return Candidate(score, leaf, feature, threshold, children)

    def assign(self, rows, x, threshold):
        """Return the rows of each side, and the proxy score."""
        totals = np.column_stack([self.weight, self.weight[:, None] * self.y])
        goes_left = x <= threshold
        left, right = (totals[rows[side[rows]]].sum(axis=0) for side in (goes_left, x > threshold))
        kind = self.settings.proxy_crit or "var"
        for row in rows[np.isnan(x[rows])]:
            new = totals[row]
            goes_left[row] = criterion(left + new, right, kind) > criterion(left, right + new, kind)
            left, right = (left + new, right) if goes_left[row] else (left, right + new)
        both = left + right
        score = criterion(left, right, "var") - both[1:] @ both[1:] / both[0]
        return rows[goes_left[rows]], rows[~goes_left[rows]], score


def criterion(left, right, kind):
    """Each side is its weight, then its sum of each target."""
    mean = np.abs(left[1:] / left[0] - right[1:] / right[0]).sum()
    var = left[1:] @ left[1:] / left[0] + right[1:] @ right[1:] / right[0]
    return {"mean": mean, "var": var, "both": mean + var}[kind]
