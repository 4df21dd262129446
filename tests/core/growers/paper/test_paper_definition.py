"""Ψ* against the paper's recursive definition, and the properties that follow from it."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from prtree.trees.routing import Routing
from tests.random_models import random_matrix, random_model

N_FEATURES = 3
CDFS = {
    "gaussian": lambda z, _: special.ndtr(z),
    "t": lambda z, df: special.stdtr(df, z),
    "lognormal": lambda z, sdlog: special.ndtr(np.log(z) / sdlog) if z > 0 else 0.0,
    "gamma": lambda z, shape: special.gammainc(shape, z) if z > 0 else 0.0,
}


@st.composite
def cases(draw, fill_types=(0, 1, 2), scopes=("path", "row"), gaps=0.3):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    choices = list(CDFS), (0.5, 2.0, 5.0), fill_types, scopes
    routing = Routing(*(draw(st.sampled_from(values)) for values in choices))
    model = random_model(rng, N_FEATURES, n_trees=1, max_splits=9, routing=routing)
    return model, random_matrix(rng, 6, N_FEATURES, gaps)


class Node:
    """A region, the features split on to reach it, and its family."""

    def __init__(self, model, box, used=(), parent=None):
        self.model, self.box, self.used, self.parent = model, box, used, parent
        self.children, self.threshold = (), None

    def interval_mass(self, x, j):
        trees, routing = self.model.trees, self.model.routing
        sigma, (a, b) = trees.sigma[trees.feature == j][0], self.box[j]
        if sigma == 0:
            return float(a < x[j] <= b)
        below, above = (
            CDFS[routing.kernel]((v - x[j]) / sigma, routing.kernel_param) for v in (a, b)
        )
        return above - below

    def psi(self, x, features):
        return np.prod([self.interval_mass(x, j) for j in features])

    def h(self, x):
        routing = self.model.routing
        scope = list(self.used) if routing.missing_scope == "path" else slice(None)
        s = {j for j in self.used if not np.isnan(x[j])}
        if not np.isnan(x[scope]).any():
            return self.psi(x, s)
        if routing.fill_type == 0 or not s:
            return 1.0
        if routing.fill_type == 1:
            return float(all(self.box[j][0] < x[j] <= self.box[j][1] for j in s))
        return self.psi(x, s)

    def ratio(self, x):
        left, right = self.parent.children
        if (both := left.h(x) + right.h(x)) > 0:
            return self.h(x) / both
        # The definition gives 0/0 once a hard test follows a soft one that the row failed.
        value = x[self.used[-1]]
        return 0.5 if np.isnan(value) else (value <= self.parent.threshold) == (self is left)

    def psi_star(self, x):
        if self.parent is None:
            return 1.0
        above = self.parent.psi_star(x)
        return self.ratio(x) * above if above > 0 else 0.0

    def path(self):
        return [] if self.parent is None else [*self.parent.path(), self]


def leaves_of(model):
    trees, leaves = model.trees, {}

    def descend(index, node):
        if index < 0:
            leaves[~index] = node
            return
        j, node.threshold = trees.feature[index], trees.threshold[index]
        halves = (node.box[j][0], node.threshold), (node.threshold, node.box[j][1])
        node.children = [Node(model, {**node.box, j: h}, (*node.used, j), node) for h in halves]
        descend(trees.left[index], node.children[0])
        descend(trees.right[index], node.children[1])

    everywhere = dict.fromkeys(range(N_FEATURES), (-np.inf, np.inf))
    descend(0 if trees.n_splits else ~0, Node(model, everywhere))
    return [leaves[leaf] for leaf in range(trees.n_leaves)]


def assert_membership(model, X, expected):
    wanted = [[expected(leaf, x) for leaf in leaves_of(model)] for x in X]
    np.testing.assert_allclose(model.membership(X), wanted, rtol=0, atol=1e-10)


few = settings(max_examples=30)


@settings(max_examples=150)
@given(cases())
def test_membership_is_the_papers_recursion(case):
    assert_membership(*case, Node.psi_star)


@few
@given(cases())
def test_the_product_lemma(case):
    def product(leaf, x):
        seen = [node for node in leaf.path() if not np.isnan(x[node.used[-1]])]
        return 2.0 ** (len(seen) - len(leaf.used)) * np.prod([node.ratio(x) for node in seen])

    assert_membership(*case, product)


@few
@given(cases(scopes=["path"]), st.sampled_from([np.nan, -7.0, 0.3]))
def test_p1_a_feature_that_does_not_bound_a_leaf_does_not_move_it(case, value):
    model, X = case
    for feature in range(N_FEATURES):
        free = [feature not in leaf.used for leaf in leaves_of(model)]
        changed = np.where(np.arange(N_FEATURES) == feature, value, X)
        np.testing.assert_array_equal(
            model.membership(changed)[:, free], model.membership(X)[:, free]
        )


@few
@given(cases())
def test_p2_the_leaves_under_a_node_add_up_to_it(case):
    model, X = case
    leaves, mass = leaves_of(model), model.membership(X)
    np.testing.assert_allclose(mass.sum(axis=1), 1, atol=1e-14)
    for node in {node for leaf in leaves for node in leaf.path()}:
        under = mass[:, [node in leaf.path() for leaf in leaves]].sum(axis=1)
        np.testing.assert_allclose(under, [node.psi_star(x) for x in X], atol=1e-10)


@few
@given(cases(gaps=1.0))
def test_a_row_of_gaps_is_halved_at_each_split(case):
    assert_membership(*case, lambda leaf, x: 2.0 ** -len(leaf.used))


@few
@given(cases(gaps=0.0))
def test_a_complete_row_gets_the_kernels_integral_under_any_fill_type(case):
    assert_membership(*case, lambda leaf, x: leaf.psi(x, set(leaf.used)))


@pytest.mark.parametrize("factor", [1e-30, 0.0])
@few
@given(cases(gaps=0.0))
def test_a_vanishing_sigma_gives_a_hard_tree(factor, case):
    model, X = case
    model = replace(model, trees=replace(model.trees, sigma=model.trees.sigma * factor))
    assert_membership(
        model, X, lambda leaf, x: all(a < x[j] <= b for j, (a, b) in leaf.box.items())
    )


@few
@given(cases(fill_types=[2]))
def test_fill_type_two_telescopes(case):
    def telescoped(leaf, x):
        present = [j for j in leaf.used if not np.isnan(x[j])]
        return leaf.psi(x, set(present)) / 2 ** (len(leaf.used) - len(present))

    assert_membership(*case, telescoped)
