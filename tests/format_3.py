"""Today's state of an estimator as release 0.3 would have stored it, for fits with no fixture."""


def in_format_3(state):
    attributes = state["attributes"] | {"has_offset_": state["model"]["takes_offset"]}
    model = _model_in_format_3(state["model"])
    return state | {"format_version": 3, "model": model, "attributes": attributes}


def _model_in_format_3(model):
    model = dict(model)
    task = model.pop("task")
    model |= {name: task.get(name) for name in ("link", "classes", "threshold")}
    model["schema"] = model["schema"] | {"target_names": task["target_names"]}
    if (intervals := model["intervals"]) and "error_model" in intervals:
        error_model = _model_in_format_3(intervals["error_model"])
        model["intervals"] = intervals | {"error_model": error_model}
    return model
