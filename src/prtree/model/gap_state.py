"""A gap model as arrays, and what the compiled code takes for granted about them."""

from itertools import islice
from typing import Any

import numpy as np

from prtree.features.gaps import GapModel
from prtree.features.gaps.latent_classes import LatentClasses
from prtree.features.gaps.neighbours import N_NEIGHBOURS, Neighbours
from prtree.features.gaps.patterns import MIN_LOSS_PRIOR, GapPatterns
from prtree.features.gaps.warp import MAX_KNOT, N_SEGMENTS, Warp
from prtree.jit.arrays import Integers
from prtree.model.invariants import State, require, stored_array

_MAX_WARPED, _TINY = 1e6, 1e-300
_KNOTS, _MEMBERS = N_SEGMENTS + 1, N_NEIGHBOURS + 1
_PARTS = Warp, LatentClasses, Neighbours, GapPatterns
#: By stored key: each array's type, its shape, and its least and greatest possible value.
#: They come in the order of the fields of ``_PARTS``, and then of ``GapModel``'s other fields.
#: "meaningless" is the code's ``uninformative``, and "doubt" is its ``shrinkage``.
_LAYOUT: dict[str, tuple[type, tuple[Any, ...], float, float]] = {
    "knots": (np.float64, ("features", _KNOTS), -MAX_KNOT, MAX_KNOT),
    "warped_knots": (np.float64, ("features", _KNOTS), -_MAX_WARPED, _MAX_WARPED),
    "hollow": (np.bool_, ("features", N_SEGMENTS), 0, 1),
    "class_share": (np.float64, ("classes",), _TINY, 1),
    "class_mean": (np.float64, ("features", "classes"), -_MAX_WARPED, _MAX_WARPED),
    "class_variance": (np.float64, ("features", "classes"), 1 / _MAX_WARPED, _MAX_WARPED**2),
    "neighbours": (np.int32, ("features", N_NEIGHBOURS), 0, np.inf),
    "correlation": (np.float64, ("features", _MEMBERS, _MEMBERS), -1.001, 1.001),
    "pattern_share": (np.float64, ("patterns",), _TINY, 1),
    "gap_rate": (np.float64, ("columns", "patterns"), 0, 1),
    "meaningless": (np.bool_, ("columns",), 0, 1),
    "loss_rate": (np.float64, ("columns",), 0, 1),
    "loss_prior": (np.float64, (len(MIN_LOSS_PRIOR),), _TINY, 0.3),
    "copied": (np.int32, ("copies",), 0, np.inf),
    "doubt": (np.float64, ("columns",), 0, _MAX_WARPED),
    "tempering": (np.float64, ("columns",), 0, 1 / _TINY),
    "informs": (np.bool_, ("features",), 0, 1),
}


def gap_model_to_state(gap_model: GapModel) -> State:
    """Return the arrays by name."""
    parts = *gap_model.warp, *gap_model.classes, *gap_model.neighbours, *gap_model.patterns
    arrays = *parts, gap_model.copied, gap_model.shrinkage, gap_model.tempering, gap_model.informs
    return dict(zip(_LAYOUT, arrays, strict=True))


def gap_model_from_state(state: State, column_of_feature: Integers) -> GapModel:
    """Rebuild a gap model from data of any origin, or raise a ValueError."""
    n_features = len(column_of_feature)
    sizes: dict[Any, int] = {"features": n_features, "columns": int(column_of_feature[-1]) + 1}
    arrays = {name: _checked(state, name, sizes) for name in _LAYOUT}
    require(sizes["classes"] and sizes["patterns"], "its imputation model has no class or pattern")
    for name in ("neighbours", "copied"):
        require((arrays[name] < n_features).all(), f"an index in {name} is outside the features")
    require((np.diff(arrays["copied"]) > 0).all(), "copied repeats a feature, or is out of order")
    require(
        np.linalg.eigvalsh(arrays["correlation"]).min() > -1e-6
        and np.allclose(arrays["correlation"], arrays["correlation"].transpose(0, 2, 1)),
        "the imputation model's correlation holds a matrix that no data could have",
    )
    in_order = iter(arrays.values())
    parts: list[Any] = [kind._make(islice(in_order, len(kind._fields))) for kind in _PARTS]
    return GapModel(column_of_feature, *parts, *in_order)


def warp_to_state(warp: Warp) -> State:
    """Return a derived feature's warp, under the keys that a gap model's has."""
    return dict(zip(_LAYOUT, warp, strict=False))


def warp_from_state(state: State) -> Warp:
    """Rebuild that from data of any origin, or raise a ValueError."""
    names = islice(_LAYOUT, len(Warp._fields))
    return Warp._make(_checked(state, name, {"features": 1}) for name in names)


def _checked(state: State, name: str, sizes: dict[Any, int]) -> Any:
    """Return an array that fits its layout. The first to have a named axis settles its size."""
    dtype, axes, least, greatest = _LAYOUT[name]
    values = stored_array(state, name, dtype)
    require(values.ndim == len(axes), f"{name} is not a {len(axes)}-dimensional array")
    for axis, size in zip(axes, values.shape, strict=True):
        expected = sizes.setdefault(axis, size) if isinstance(axis, str) else axis
        require(size == expected, f"the imputation model's {name} has the wrong sizes")
    require(
        ((values >= least) & (values <= greatest)).all(),
        f"the imputation model's {name} holds a value out of range",
    )
    if name in ("knots", "warped_knots"):
        require((np.diff(values) >= 0).all(), f"the imputation model's {name} do not rise")
    return values
