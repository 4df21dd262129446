"""Classes of rows, in each of which the warped features are independent Gaussians.

They capture nonlinear relations and clusters. A row's present values give a posterior over the
classes, which gives a distribution for its missing values.
"""

from typing import NamedTuple

import numpy as np

from prtree.features.gaps.mixture import Mixture, cross_products
from prtree.jit.arrays import Booleans, Floats

_ROWS_PER_CLASS = 8
_MAX_CLASSES, _MIN_CLASSES_WHEN_WIDE = 128, 32
#: Classes × features, which bounds the cost of a row.
_MAX_CELLS = 8192
_EM_STEPS = 6
#: Classes that start wide take many steps to separate.
_FIRST_VARIANCE = 0.2
#: A class of fewer rows would describe individuals.
_MIN_MEMBERS = 3.0
#: In rows: the priors that shrink a class's mean to 0, and its variance to the pooled one.
_MEAN_PRIOR, _VARIANCE_PRIOR = 0.1, 4.0
MIN_VARIANCE = 0.02
_NEGLIGIBLE = 1e-4


class LatentClasses(NamedTuple):
    """The classes' shares of the rows, and their Gaussians."""

    share: Floats  # (classes,)
    mean: Floats  # (features, classes)
    variance: Floats  # (features, classes)

    def mixture(self, informs: Booleans | bool = True) -> Mixture:
        """Return a mixture whose outcomes are the means, then the mean squares.

        Its evidence (3 × features,) is 1, the value and its square where present, and else 0.
        Only the features that ``informs`` (features, 1) marks count as evidence.
        """
        precision = informs / self.variance
        if_present = (-np.log(self.variance) * informs - self.mean**2 * precision) / 2
        weights = np.vstack([if_present, self.mean * precision, -precision / 2])
        outcomes = np.vstack([self.mean, self.mean**2 + self.variance])
        return Mixture(np.log(self.share), weights, outcomes)


def unpadded(variance: Floats) -> Floats:
    """Take off what every imputation's variance is padded by, for safety."""
    return np.maximum(variance - MIN_VARIANCE, MIN_VARIANCE / 4)


def fit_latent_classes(warped: Floats, weight: Floats, rng: np.random.Generator) -> LatentClasses:
    """Run EM from random rows of ``warped`` (rows, features). The weights' mean is 1."""
    n_rows, n_features = warped.shape
    afforded = max(_MAX_CELLS // n_features, _MIN_CLASSES_WHEN_WIDE)
    count = max(min(n_rows // _ROWS_PER_CLASS, _MAX_CLASSES, afforded), 1)
    values = np.nan_to_num(warped)
    evidence = np.hstack([warped == warped, values, values**2])
    mean = values[rng.choice(n_rows, count, replace=False)].T
    classes = LatentClasses(np.full(count, 1 / count), mean, np.full_like(mean, _FIRST_VARIANCE))
    for _ in range(_EM_STEPS):
        posterior = classes.mixture().posteriors(evidence)
        posterior[posterior < _NEGLIGIBLE] = 0.0
        mass = posterior * weight[:, None]
        # Kish's effective number of rows, which one heavy row cannot raise.
        members = mass.sum(axis=0) ** 2 / np.maximum((mass**2).sum(axis=0), 1e-300)
        members = np.minimum(members, posterior.sum(axis=0))
        kept = members >= min(_MIN_MEMBERS, members.max())
        classes = _maximise(evidence, mass[:, kept])
    return classes


def _maximise(evidence: Floats, mass: Floats) -> LatentClasses:
    count, sums, squares = np.vsplit(cross_products(mass, evidence).T, 3)
    mean = sums / (count + _MEAN_PRIOR)
    scatter = np.maximum(squares - 2 * mean * sums + count * mean**2, 0.0)
    pooled = scatter.sum(axis=1) / np.maximum(count.sum(axis=1), 1.0)
    variance = (scatter + _VARIANCE_PRIOR * pooled[:, None]) / (count + _VARIANCE_PRIOR)
    size = mass.sum(axis=0)
    return LatentClasses(size / size.sum(), mean, variance + MIN_VARIANCE)
