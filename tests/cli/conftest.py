import shlex

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from softforest_cli import main


@pytest.fixture(scope="session")
def run():
    def run(line, stdin=None, status=0):
        result = CliRunner().invoke(main, shlex.split(line), stdin, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run


@pytest.fixture(scope="session")
def houses():
    rng = np.random.default_rng(0)
    area = rng.uniform(30, 200, 80).round(2)
    zone = rng.choice(["01", "02", "10"], 80)
    region = rng.choice(["NA", "EU", "Köln"], 80)
    days = rng.integers(0, 360, 80)
    return pd.DataFrame(
        {
            "ref": [f"H{row:03}" for row in range(80)],
            "area": np.where(rng.random(80) < 0.1, np.nan, area),
            "zone": zone,
            "region": region,
            "sold": pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D"),
            "garden": rng.random(80) < 0.5,
            "price": (area + 50 * (zone == "01") + 80 * (region == "NA") + days / 3).round(2),
        }
    )


@pytest.fixture(scope="session")
def trained(run, houses, tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained")
    houses.to_csv(folder / "houses.csv", index=False, date_format="%d/%m/%Y")
    labels = np.where(houses.price > houses.price.median(), "=1+1", "cheap")
    houses.assign(price=labels).to_csv(folder / "labels.csv", index=False)
    for name in ("houses", "labels"):
        stem = shlex.quote(str(folder / name))
        result = run(
            f"fit {stem}.csv --target price --output {stem}.softforest --onnx {stem}.onnx "
            "--model forest --set n_estimators=10"
        )
        (folder / f"{name}.txt").write_text(result.stdout, encoding="utf-8")
    return folder


@pytest.fixture
def folder(trained, tmp_path, monkeypatch):
    """A working directory with two tables, each with its model, graph and summary."""
    for path in trained.iterdir():
        (tmp_path / path.name).write_bytes(path.read_bytes())
    monkeypatch.chdir(tmp_path)
    return tmp_path
