"""Looking inside a fitted estimator."""


class InspectionMixin:
    """Explanations of a fitted ``model_``."""
