"""Each way to ask a fitted model. A route is a function of an answer, which returns an array."""

import inspect
import io
import json
import pickle

import mlflow
import numpy as np
import onnxruntime
import pandas as pd
from click.testing import CliRunner
from mlflow.exceptions import MlflowException
from mlflow.pyfunc.scoring_server import invocations

from softforest_cli import main
from softforest_export import load, save, to_onnx
from softforest_export.mlflow import save_model


class RefusedError(Exception):
    """The route said that it does not give this answer."""


class NoWayToAskError(Exception):
    """The route has no output or flag for this answer."""


def argument_of(answer):
    """Times have no default, since they depend on the target's unit."""
    return answer.default or [0.25, 1.0, 2.0]


def ask_python(model, case, answer):
    arguments = [argument_of(answer)] if answer.parameter else []
    method = getattr(model, answer.name)
    takes_offset = case.offset is not None and "offset" in inspect.signature(method).parameters
    try:
        result = method(case.X, *arguments, **({"offset": case.offset} if takes_offset else {}))
    except ValueError as error:
        raise RefusedError(error) from error
    return np.asarray(getattr(result, "values", result))


def as_written(case):
    """Return the new rows with times as ISO text, and any offset in the columns of a request."""
    table = case.X.copy()
    for name in table.select_dtypes(["datetime", "datetimetz", "timedelta"]):
        table[name] = [None if pd.isna(cell) else cell.isoformat() for cell in table[name]]
    if case.offset is not None:
        width = case.offset.shape[1]
        table[["offset"] if width == 1 else [f"offset_{at}" for at in range(width)]] = case.offset
    return table


def the_file(case, folder):
    save(case.model, folder / "model.softforest")
    loaded = load(folder / "model.softforest")
    return {"file": lambda answer: ask_python(loaded, case, answer)}


def a_pickle(case, folder):
    loaded = pickle.loads(pickle.dumps(case.model))
    return {"pickle": lambda answer: ask_python(loaded, case, answer)}


def graph_options(case):
    """Return the arguments of ``to_onnx`` that add the outputs of the answers that Python gives."""
    known, fitted = inspect.signature(to_onnx).parameters, case.model.model_
    return {
        answer.parameter: argument_of(answer)
        for answer in fitted.task.answers
        if answer.parameter in known and (answer.needs != "intervals" or fitted.intervals)
    }


def as_numbers(cells):
    if cells.dtype.kind == "M":
        cells = cells - pd.Timestamp(0, tz=cells.dt.tz)
    return (cells.dt.total_seconds() if cells.dtype.kind == "m" else cells).astype(float)


def a_plain_onnx_client(case, folder):
    """It follows docs/onnx.md, and uses none of our code to feed the default graph."""
    options = graph_options(case)
    settings = onnxruntime.SessionOptions()
    settings.intra_op_num_threads, settings.log_severity_level = 1, 3
    graph = to_onnx(case.model, **options).SerializeToString()
    session = onnxruntime.InferenceSession(graph, settings)
    described = json.loads(session.get_modelmeta().custom_metadata_map["softforest.columns"])
    table, feeds = case.X.reindex(columns=[column["name"] for column in described]), {}
    for item in session.get_inputs():
        if item.type == "tensor(string)":
            feeds[item.name] = table[[item.name]].astype(object).fillna("").to_numpy()
            continue
        if item.name == "offset":
            numbers = case.offset
        else:
            names = table.columns if item.name == "X" else [item.name]
            numbers = np.column_stack([as_numbers(table[name]) for name in names])
        feeds[item.name] = numbers.astype("f4" if item.type == "tensor(float)" else "f8")

    def ask(answer):
        if answer.output is None or answer.parameter not in (None, *options):
            raise NoWayToAskError
        if answer.output == "incidence" and case.model.n_causes_ == 1:
            raise NoWayToAskError
        return session.run([answer.output], feeds)[0]

    return {"onnx": ask}


def served(case, folder, lean):
    options = {"onnx_options": graph_options(case)} if lean else {}
    save_model(case.model, folder / "served", lean=lean, **options)
    pyfunc, table = mlflow.pyfunc.load_model(str(folder / "served")), as_written(case)

    def post(body, content_type):
        try:
            reply = invocations(body, content_type, pyfunc, pyfunc.metadata.get_input_schema())
        except MlflowException as error:
            raise RefusedError(error) from error
        results = json.loads(reply.response)["predictions"]
        return np.array(pd.DataFrame(results) if isinstance(results[0], dict) else results)

    def ask_in_json(answer):
        records = table.astype(object).where(table.notna(), None).to_dict("records")
        params = {answer.parameter: argument_of(answer)} if answer.default == [] else {}
        body = {"dataframe_records": records, "params": params | {"predict_method": answer.name}}
        return post(json.dumps(body), "application/json")

    def ask_in_csv(answer):
        if answer.name != "predict":  # CSV carries no params.
            raise NoWayToAskError
        return post(table.to_csv(index=False), "text/csv")

    return {"json": ask_in_json, "csv": ask_in_csv}


def full_mlflow(case, folder):
    return served(case, folder, lean=False)


def lean_mlflow(case, folder):
    return served(case, folder, lean=True)


def the_command(case, folder):
    save(case.model, folder / "model.softforest")
    as_written(case).to_csv(folder / "new.csv", index=False)
    flags = {option.name: option for option in main.commands["predict"].params}
    line = ["predict", str(folder / "model.softforest"), str(folder / "new.csv")]
    line += ["--blank-rows", "keep"] + ([] if case.offset is None else ["--offset", "offset"])

    def ask(answer):
        option, asked = flags.get(answer.parameter or answer.noun), []
        if answer.needs == "trees" or (option is None and answer.name != "predict"):
            raise NoWayToAskError  # Reasons are ranked and reworded, and have their own tests.
        if option is not None and option.is_flag:
            asked = [option.opts[0]]
        elif option is not None:
            asked = [f"{option.opts[0]}={value}" for value in np.ravel(argument_of(answer))]
        result = CliRunner().invoke(main, line + asked, catch_exceptions=False)
        if result.exit_code:
            raise RefusedError(result.stderr)
        written = pd.read_csv(io.StringIO(result.stdout), float_precision="round_trip")
        if answer.output == "survival":
            return written.filter(like="survival").to_numpy()
        if answer.output == "incidence" and case.model.n_causes_ == 1:
            raise NoWayToAskError
        is_prediction = written.columns.str.startswith("prediction")
        values = written.loc[:, ~is_prediction if asked else is_prediction].to_numpy()
        # With several targets, each of the answer's columns is repeated for each target.
        return values.reshape(len(values), -1, is_prediction.sum()).swapaxes(1, 2)

    return {"command": ask}


ROUTES = the_file, a_pickle, a_plain_onnx_client, full_mlflow, lean_mlflow, the_command
