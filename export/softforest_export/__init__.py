"""A fitted model leaves the process: the model file, ONNX and MLflow."""

from typing import TYPE_CHECKING, Any

from softforest_export.model_file import load, save

if TYPE_CHECKING:
    from softforest_export.onnx import to_onnx

__all__ = ["load", "save", "to_onnx"]


def __getattr__(name: str) -> Any:
    # Imported on first use, since a plain install has no onnx.
    if name == "to_onnx":
        from softforest_export.onnx import to_onnx

        return to_onnx
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
