import re
import signal
import subprocess
import sys

import pytest

from softforest import SoftBoostRegressor

FIT = "fit houses.csv --target price --drop ref"
COMMAND = [sys.executable, "-m", "softforest_cli"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fitt", "No such command 'fitt'.*--help"),
        ("fit houses.csv -o m", "Missing option '--target'.*--help"),
        ("fit absent.csv -t price -o m", "absent.csv: No such file"),
        ("fit houses.csv -t pirce -o m", "houses.csv has no column 'pirce'.*Did you mean 'price'"),
        ("fit labels.csv -t price -o m --drop ref --model tree", "only does regression"),
        ("fit labels.csv -t price -o m --task regression", "column 'price'.*is not a number"),
        ("fit houses.csv -t ref -o m", "like an ID"),
        (f"{FIT} -o m --set n_estimater=5", "Did you mean 'n_estimators'"),
        (f"{FIT} -o m --set n_estimators", "NAME=VALUE"),
        (f"{FIT} -o m --set n_estimators=-1", "'n_estimators' parameter must be"),
        (f"{FIT} -o m --encoding klingon", "'klingon' is unknown.*--help"),
        (f"{FIT} -o ./houses.csv", "is an input"),
        (f"{FIT} -o m --onnx m", "two outputs"),
        (f"{FIT} -o m --onnx absent/m.onnx", "no folder"),
        (f"{FIT} -o .", "name of a file"),
        (f"{FIT} -o m --register a/b", "without '/'"),
        ("predict houses.csv houses.softforest", "model first"),
        ("predict houses.txt houses.csv", "Cannot load 'houses.txt'"),
        ("predict houses.softforest houses.csv --id rf", "Did you mean 'ref'"),
        ("predict houses.softforest houses.csv --probabilities", "is a regressor"),
        ("predict labels.softforest houses.csv --interval 0.9", "is a classifier"),
        ("predict houses.onnx houses.csv --interval 0.9", "no held-out errors"),
        ("predict houses.softforest typo.csv", "lacks the columns .'area'.. If 'aera'"),
        ("export houses.onnx --onnx m", "can only predict"),
        ("report labels.softforest houses.csv -o m", "not one of the model's classes"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_nothing(run, folder, line, message):
    (folder / "typo.csv").write_bytes(
        (folder / "houses.csv").read_bytes().replace(b"area", b"aera")
    )
    before = {path: path.read_bytes() for path in folder.iterdir()}
    result = run(line, status=2 if message.endswith("--help") else 1)
    assert re.fullmatch(f"Error: .*{message}.*\n", result.stderr)
    assert result.stdout == ""
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_missing_extra_is_found_before_the_fit(run, folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "mlflow", None)
    monkeypatch.delitem(sys.modules, "softforest_cli.registry", raising=False)
    monkeypatch.delattr("softforest_cli.registry", raising=False)
    monkeypatch.setattr(SoftBoostRegressor, "fit", lambda *_: pytest.fail("It was fitted."))
    assert "'mlflow' extra" in run(f"{FIT} -o m --register houses", status=1).stderr


def test_help_imports_no_numerical_library():
    line = [sys.executable, "-X", "importtime", *COMMAND[1:], "fit", "--help"]
    result = subprocess.run(line, capture_output=True, text=True, check=True)
    assert "Usage: softforest fit" in result.stdout
    assert not re.search("numpy|pandas|pyarrow|prtree", result.stderr)


@pytest.mark.parametrize("ending", ["closed pipe", "Ctrl-C"])
@pytest.mark.slow
def test_an_early_end_is_quiet(folder, ending):
    header, *rows = (folder / "houses.csv").read_bytes().splitlines(True)
    (folder / "long.csv").write_bytes(header + b"".join(rows) * 600)
    line = [*COMMAND, "predict", "houses.onnx", "long.csv"]
    with subprocess.Popen(
        line,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        assert process.stdout.readline() == b"prediction\n"
        if ending == "Ctrl-C":
            process.send_signal(signal.SIGINT)
            process.stdout.read()
        process.stdout.close()
        assert process.stderr.read().strip() == b""
        assert process.wait() == (130 if ending == "Ctrl-C" else 1)
