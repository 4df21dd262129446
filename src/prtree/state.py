"""An estimator as versioned plain data."""


class StateMixin:
    """Pickles an estimator as versioned plain data."""
