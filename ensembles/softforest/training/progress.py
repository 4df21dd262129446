"""Reporting a fit as it goes: progress bars, and scikit-learn's callbacks where it has them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from prtree.base.estimator import FitResult

try:
    from sklearn.callback import CallbackSupportMixin, with_callbacks
except ImportError:  # Before scikit-learn 1.9.

    class CallbackSupportMixin:  # type: ignore[no-redef]
        """Adds nothing."""

    def with_callbacks(fit: Any) -> Any:
        """Leave ``fit`` as it is."""
        return fit


__all__ = ["NO_PROGRESS", "CallbackSupportMixin", "Progress", "with_callbacks"]

#: Call it after each step with a function that builds the fit so far, if a callback wants that.
#: It returns whether a callback asks to stop.
StepDone = Callable[[Callable[[], FitResult] | None], bool]


class _NoListeners:
    def subcontext(self, **_: Any) -> "_NoListeners":
        return self

    def call_on_fit_task_end(self, **_: Any) -> bool:
        return False

    call_on_fit_task_begin = call_on_fit_task_end


class Progress:
    """A fit as phases, such as the pilot and the boosting, each of a known number of steps."""

    def __init__(self, estimator: Any, X: Any, y: Any, n_phases: int) -> None:
        # scikit-learn documents this method for the authors of estimators.
        begin = getattr(estimator, "_init_callback_context", None)
        context = begin(max_subtasks=n_phases) if begin else _NoListeners()
        self._about = {"estimator": estimator, "X": X, "y": y}
        self._context, self._verbose = context, getattr(estimator, "verbose", 0) > 0
        context.call_on_fit_task_begin(**self._about)

    @contextmanager
    def phase(self, name: str, step: str, n_steps: int) -> Iterator[StepDone]:
        """Open a phase, and give the function to call after each of its steps."""
        context = self._context.subcontext(task_name=name, max_subtasks=n_steps)
        context.call_on_fit_task_begin(**self._about)
        bar = tqdm(total=n_steps, desc=name, unit=step) if self._verbose else None

        def step_done(so_far: Callable[[], FitResult] | None) -> bool:
            if bar is not None:
                bar.update()
            task = context.subcontext(task_name=step)
            task.call_on_fit_task_begin(**self._about)
            attributes = None if so_far is None else lambda: so_far().attributes()
            return task.call_on_fit_task_end(**self._about, reconstruction_attributes=attributes)

        try:
            yield step_done
        finally:
            if bar is not None:
                bar.close()
        context.call_on_fit_task_end(**self._about)

    def finish(self) -> None:
        """Report the end of the fit, once the estimator holds its results."""
        self._context.call_on_fit_task_end(**self._about, reconstruction_attributes={})


NO_PROGRESS = Progress(None, None, None, n_phases=0)
