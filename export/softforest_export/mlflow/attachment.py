"""Converting a table before MLflow enforces the signature, for our own models and no others.

MLflow refuses int64 for a double, and drops an array's columns if the signature's are optional.
No signature avoids both, and there is no hook before that check. So we override ``predict`` on
each ``PyFuncModel`` instance that holds one of our models; the class is left as it is.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

from mlflow.pyfunc import PyFuncModel

from prtree.table.reading import TableReader
from softforest_export.mlflow.tables import fit_to_signature, refusal


class AttachedModel:
    """The object that ``_load_pyfunc`` returns to MLflow.

    MLflow holds only this object and a ``partial`` of it. A bound method would not do: cloudpickle
    names its module, which the receiving process cannot import until this object is unpickled.
    """

    #: Replaces ``__reduce__``. The loader of a model that carries its own code sets this.
    reduce: Callable[[], tuple[Any, ...]] | None = None
    reader: TableReader

    @property
    def predict(self) -> Callable[..., Any]:
        """Return this callable. If a ``PyFuncModel`` is asking, override its ``predict`` too."""
        # MLflow never passes us the PyFuncModel. Its constructor reads this attribute, so the
        # caller's frame is the only way to reach it without patching the class for all models.
        if isinstance(owner := sys._getframe(1).f_locals.get("self"), PyFuncModel):
            vars(owner)["predict"] = partial(self, owner=owner)
        return self

    def __call__(
        self, data: Any, params: dict[str, Any] | None = None, *, owner: PyFuncModel | None = None
    ) -> Any:
        """Predict, or with an ``owner``, convert the table and pass it through MLflow's check."""
        if owner is None:
            return self.answer(data, params or {})
        result_type = _check_spark_call(sys._getframe(1).f_back)
        if not hasattr(type(data), "toPandas"):  # MLflow checks a Spark frame in its own way.
            data = fit_to_signature(data, owner.metadata.get_input_schema(), self.reader)
        result: Any = type(owner).predict(owner, data, params)
        if result_type and result_type.typeName() != "array" and result.size > len(result):
            raise refusal("The UDF keeps one result of each row. Pass result_type='array<double>'.")
        return result

    def answer(self, data: Any, params: dict[str, Any]) -> Any:
        """Predict for a table that MLflow has checked."""
        raise NotImplementedError

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.reduce() if self.reduce else super().__reduce_ex__(protocol)


def _check_spark_call(frame: Any) -> Any:
    """Refuse a ``spark_udf`` that shifts columns, and return its type. Only frames show either."""
    if frame is None or frame.f_code.co_name != "_predict_row_batch":
        return None
    # The names are those that MLflow gave to plain columns, by position. A struct has its own.
    names, given = frame.f_locals.get("names"), frame.f_back.f_locals.get("row_batch_args")
    if names and given and len(given) != len(names):
        raise refusal(
            f"The UDF got {len(given)} columns, and matches them by position to the model's "
            f"{len(names)}: {names}. Pass them by name, as udf(struct(...))."
        )
    return frame.f_locals.get("result_type")
