"""A fitted model leaves the process: the model file, ONNX and MLflow."""
