"""Growing trees on one table, for any number of σ."""

import math
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np

from prtree.base.training import TrainingSet
from prtree.growers.paper.basis import allocate_basis
from prtree.growers.paper.candidates import allocate_pool
from prtree.growers.paper.cuts import allocate_cuts
from prtree.growers.paper.growth import grow
from prtree.growers.paper.rules import TreeRules, auto_search
from prtree.growers.paper.shortlist import allocate_shortlist
from prtree.growers.paper.table import sort_table
from prtree.growers.paper.tree_state import allocate_tree
from prtree.jit.arrays import Floats, Integers
from prtree.trees import Trees
from prtree.trees.gate import incomplete_at_root
from prtree.trees.limits import MAX_MEMBERSHIPS
from prtree.trees.routing import Routing

#: A tree that may take more multiplications than this is grown where Ctrl-C can stop it.
_MAX_BLOCKING_WORK = 2e8


class PaperGrower:
    """Holds what does not depend on σ: the sorted table, the root's scores and the memory."""

    def __init__(
        self, training: TrainingSet, rules: TreeRules, routing: Routing, alpha: float
    ) -> None:
        self._max_leaves = n_leaves = reachable_leaves(rules, len(training))
        self.base = training.target_mean
        centred = training.targets - self.base
        # Powers of two keep squares within range and change no digit.
        self._unit, self._weight_unit = _power_of_two(centred), _power_of_two(training.weight)
        self._alpha = alpha / self._weight_unit
        if rules.mean_factor and rules.var_factor:
            rules = rules._replace(mean_factor=1 / self._unit / self._weight_unit)
        weight = np.maximum(training.weight / self._weight_unit, 1e-100)
        self._table = table = sort_table(training.matrix, centred / self._unit, weight)
        if rules.auto:
            rules = auto_search(rules, table.n_levels, len(training))
        self._cuts = allocate_cuts(table, rules)
        self._tree = allocate_tree(table, n_leaves, routing.table, routing.fill_type)
        self._short = allocate_shortlist(table, rules)
        self._basis = allocate_basis(table, n_leaves)
        self._pool = allocate_pool(table, self._basis, len(self._short.cut))
        self._value = np.empty((2 * n_leaves - 1, len(self.base)))
        self._incomplete = incomplete_at_root(routing, training.matrix)

    def grow(self, sigma: Floats) -> Trees:
        """Return the tree for ``sigma`` (features,). Its weights are relative to ``base``."""
        self._reset(sigma)
        n_leaves = self._run()
        nodes, splits = self._tree.nodes[: 2 * n_leaves - 1], self._tree.splits[: n_leaves - 1]
        is_leaf = nodes["split"] < 0
        child = np.where(is_leaf, -is_leaf.cumsum(), nodes["split"])
        leaves = np.flatnonzero(is_leaf)
        gamma = self._ridge(nodes["slot"][leaves]) if self._alpha else self._value[leaves]
        gain_unit = min(self._unit * self._unit * self._weight_unit, 1e290)
        splits = splits.copy()
        return Trees(
            first_split=np.array([0, len(splits)]),
            feature=splits["feature"],
            threshold=splits["threshold"],
            sigma=sigma[splits["feature"]],
            lower=splits["lower"],
            upper=splits["upper"],
            missing_share=np.full(len(splits), 0.5),
            training_share=splits["training_share"],
            gain=splits["gain"] * gain_unit,
            left=child[1::2],
            right=child[2::2],
            gamma=gamma * self._unit,
        )

    def _reset(self, sigma: Floats) -> None:
        table, tree, basis = self._table, self._tree, self._basis
        n_rows = len(table.weight)
        self._cuts.order[:] = table.order
        root = tree.nodes[0]
        root["end"], root["split"] = n_rows, -1
        tree.mass[0], tree.incomplete[0], tree.sigma[:] = 1.0, self._incomplete, sigma
        basis.vectors[0, :n_rows] = basis.root_weight
        basis.residual[:, :n_rows] = table.targets * basis.root_weight

    def _run(self) -> int:
        state = self._table, self._cuts, self._tree, self._short, self._basis, self._pool
        n_outputs, n_rows = self._table.targets.shape
        per_row = self._table.codes.size * n_outputs + len(self._pool.queue) * len(self._value)
        if n_rows * per_row < _MAX_BLOCKING_WORK:
            return grow(*state, self._max_leaves, self._value)
        # Python sees Ctrl-C only between compiled calls, so the main thread just waits. It does
        # the compiling, though, through a tree of one leaf.
        grow(*state, 1, self._value)
        self._reset(self._tree.sigma)
        with ThreadPoolExecutor(1) as thread:
            try:
                growing = thread.submit(grow, *state, self._max_leaves, self._value)
                while wait([growing], timeout=0.1).not_done:
                    pass
            except BaseException:
                self._cuts.stop[0] = True
                raise
        return growing.result()

    def _ridge(self, slots: Integers) -> Floats:
        """Return the penalised weights (leaves, outputs), from Ψ* in the basis' coordinates."""
        basis, size = self._basis, len(slots)
        vectors = basis.vectors[:size, : len(basis.root_weight)] * basis.root_weight
        left, singular, right = np.linalg.svd((vectors @ self._tree.mass[:size].T)[:, slots])
        shrunk = singular / (singular**2 + self._alpha)
        return right.T @ (shrunk[:, None] * (left.T @ basis.fitted[:size]))


def reachable_leaves(rules: TreeRules, n_rows: int) -> int:
    """Return the most leaves that the rules allow, or refuse if they would not fit in memory."""
    n_leaves = min(rules.max_leaf_nodes, n_rows // rules.min_samples_leaf, 2**rules.max_depth)
    if rules.p_min * rules.prop_x * n_leaves > 1:  # Each leaf takes more than this share of all Ψ*.
        n_leaves = math.ceil(1 / (rules.p_min * rules.prop_x))
    if n_leaves * n_rows > MAX_MEMBERSHIPS:
        raise ValueError(
            f"{n_leaves:,} leaves on {n_rows:,} rows is past the limit of {MAX_MEMBERSHIPS:,} "
            "rows × leaves. Lower max_leaf_nodes, or fit on fewer rows."
        )
    return max(n_leaves, 1)


def _power_of_two(values: Floats) -> float:
    """Return the largest power of two that is no larger than the largest magnitude."""
    return math.ldexp(0.5, math.frexp(np.abs(values).max())[1])
