import numba
import numpy as np
import pytest

from prtree.growers import interactions
from prtree.growers.forest.bestfirst import NODE
from prtree.growers.forest.node import ForestRows, allocate_scratch, choose_split
from tests.obvious_growers import BEST_FIRST, UNCONSTRAINED, gate, make_problem

pytestmark = pytest.mark.compiled


@numba.njit
def choose(data, rows, mass, settings, scratch, nodes):
    return choose_split(data, rows, mass, settings, scratch, nodes[0], np.zeros((1, 1), np.float32))


def obvious_gain(x, p, weight, residual, threshold, sigma, settings, split_cost):
    """Return what a ridge fit on the split's centred column takes off the squared error."""
    s, squares = gate(x, threshold, sigma), p**2 * weight
    present = ~np.isnan(s)
    followed = np.average(s[present], weights=squares[present])
    s[~present] = 0 if np.isinf(threshold) else 0.5 if settings.half else followed
    u = p * (s - np.average(s, weights=squares))
    gain = (((weight * u) @ residual) ** 2).sum() / (weight @ u**2 + settings.penalty)
    variance = ((p * weight) @ residual**2).sum() / p.sum()
    return gain - variance * (settings.gap_cost if np.isinf(threshold) else split_cost)


def search(n_outputs, features, settings, seed=0, split_cost=0.0):
    """Search a soft node of 90 rows; return its choice, the last candidates, and a slow gain."""
    _, _, _, binned, targets = make_problem(n_outputs)
    rng = np.random.default_rng(seed)
    weight = rng.uniform(0.5, 2, 150).astype(np.float32)
    data = ForestRows(
        binned.values[:, :150].copy(),
        np.zeros(3),
        UNCONSTRAINED,
        np.full(3, split_cost, np.float32),
        targets.T.copy(),
        weight,
        interactions.UNCONSTRAINED,
    )
    rows, mass = rng.permutation(150)[:90].astype(np.int32), rng.random(90, np.float32)
    scratch = allocate_scratch(data, np.array(features, np.int32), settings.half, rng)
    nodes = np.zeros(1, NODE)
    nodes["may_rise"] = nodes["may_fall"] = np.inf

    def gain(feature, threshold, sigma):
        x, residual = data.values[feature, rows].astype(float), data.residual[rows]
        return obvious_gain(x, mass, weight[rows], residual, threshold, sigma, settings, split_cost)

    return nodes[0] if choose(data, rows, mass, settings, scratch, nodes) else None, scratch, gain


@pytest.mark.parametrize("feature", range(3))
@pytest.mark.parametrize(
    ("n_outputs", "half", "gap_cost"), [(1, False, 0.0), (2, True, 0.0), (2, False, 3.0)]
)
def test_the_chosen_split_is_the_best_of_those_drawn(feature, n_outputs, half, gap_cost):
    settings = BEST_FIRST._replace(half=half, by_rows=half, gap_cost=gap_cost)
    node, scratch, gain = search(n_outputs, [feature], settings, split_cost=gap_cost / 100)
    lanes = [*range(settings.n_candidates), -1]
    sigmas = [1 / steep if steep < 1e20 else 0.0 for steep in scratch.sharpness[lanes]]
    gains = [gain(feature, *pair) for pair in zip(scratch.threshold[lanes], sigmas, strict=True)]
    assert scratch.gain[lanes] == pytest.approx(gains, rel=5e-3, abs=1e-4)
    best = np.argmax(gains)
    assert (node["feature"], node["threshold"]) == (feature, scratch.threshold[lanes[best]])
    assert node["sigma"] == pytest.approx(sigmas[best])


@pytest.mark.parametrize("seed", range(4))
def test_the_choice_among_features_keeps_its_own_gain(seed):
    node, _, gain = search(2, [0, 1, 2], BEST_FIRST._replace(n_features=3), seed)
    expected = gain(node["feature"], node["threshold"], node["sigma"])
    assert node["gain"] == pytest.approx(expected, rel=5e-3)
    assert node["gain"] >= 0.99 * max(gain(feature, np.inf, 0.0) for feature in range(3))


@pytest.mark.parametrize("seed", range(4))
def test_a_feature_with_a_cost_is_chosen_only_after_all_have_been_tried(seed):
    one, every = (BEST_FIRST._replace(n_features=count) for count in (1, 3))
    chosen = [search(2, [0, 1, 2], each, seed, split_cost=0.01)[0] for each in (one, every)]
    assert chosen[0] == chosen[1]


def test_a_light_node_is_a_leaf():
    assert search(1, [0], BEST_FIRST._replace(min_node_mass=90.0))[0] is None
