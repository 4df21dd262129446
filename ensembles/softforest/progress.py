"""Reporting a fit as it goes: progress bars, and scikit-learn's callbacks."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

#: Call it after each step with a function that builds the fitted attributes so far, if a
#: callback wants them. It returns whether a callback asks to stop.
StepDone = Callable[[Callable[[], dict[str, Any]] | None], bool]


class Progress:
    """A fit as phases, such as the pilot and the boosting, each of a known number of steps."""

    def __init__(self, estimator: Any, context: Any, X: Any, y: Any) -> None:
        self._about = {"estimator": estimator, "X": X, "y": y}
        self._context, self._verbose = context, estimator.verbose
        context.call_on_fit_task_begin(**self._about)

    @contextmanager
    def phase(self, name: str, step: str, n_steps: int) -> Iterator[StepDone]:
        """Open a phase, and give the function to call after each of its steps."""
        context = self._context.subcontext(task_name=name, max_subtasks=n_steps)
        context.call_on_fit_task_begin(**self._about)
        bar = tqdm(total=n_steps, desc=name, unit=step) if self._verbose else None

        def step_done(attributes: Callable[[], dict[str, Any]] | None) -> bool:
            if bar is not None:
                bar.update()
            task = context.subcontext(task_name=step)
            task.call_on_fit_task_begin(**self._about)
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
