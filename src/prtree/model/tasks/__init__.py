"""The kinds of answer that a model can give. docs/architecture.md says how to add one."""

from prtree.model.tasks.aim import Aim
from prtree.model.tasks.classification import Classification
from prtree.model.tasks.regression import Regression
from prtree.model.tasks.survival import Survival
from prtree.model.tasks.task import Task

#: By the name that a stored model has.
TASKS: dict[str, type[Task]] = {task.kind: task for task in (Regression, Classification, Survival)}

__all__ = ["TASKS", "Aim", "Classification", "Regression", "Survival", "Task"]
