"""A fitted model as an ONNX graph of standard operators."""

from prtree.base.extras import needs_extra

with needs_extra("onnx"):
    from softforest_export.onnx.export import to_onnx

__all__ = ["to_onnx"]
