"""Where a new model goes: to a file, and perhaps to an ONNX graph and MLflow's registry."""

import importlib
from dataclasses import dataclass
from typing import Any

import click

from softforest_cli.models import describe
from softforest_cli.outputs import check_outputs
from softforest_cli.summary import entry
from softforest_export import save


@dataclass(frozen=True)
class Delivery:
    """The flags of ``fit``, ``adopt`` and ``recalibrate``. Make it early, as it checks them."""

    inputs: list[str]  # the files that must not be overwritten
    output: str
    onnx: str | None
    onnx_dtype: str | None
    register: str | None

    def __post_init__(self) -> None:
        check_outputs([self.output, self.onnx], self.inputs)
        if self.onnx:
            importlib.import_module("softforest_cli.graphs")  # It needs an extra.
        if self.register is not None:
            from softforest_cli import registry

            registry.check_name(self.register)

    def save(self, estimator: Any) -> str:
        """Write the model file, and return its line of the summary."""
        save(estimator, self.output)
        return entry("Model", f"{self.output} ({type(estimator).__name__})")

    def pass_on(self, estimator: Any, X: Any, metrics: dict[str, float]) -> None:
        """Write the graph, which is checked on ``X``, and register the model, if asked to."""
        if self.onnx:
            from softforest_cli.graphs import write_graph

            written = write_graph(describe(estimator), self.onnx, self.onnx_dtype, X)
            click.echo(entry("ONNX", written))
        if self.register is not None:
            from softforest_cli.registry import register

            click.echo(entry("Registered", register(estimator, self.register, metrics)))
