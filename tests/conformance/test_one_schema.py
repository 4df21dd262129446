"""A local fit, blocks of any size and the command give the same schema for the same cells."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from prtree.table.inference import Block, learn_schema, merge
from prtree.table.rare import without_rare_text
from prtree.table.reading import Source
from prtree.table.settings import ReadingSettings
from softforest import SoftForestRegressor
from softforest_cli import main
from softforest_export import load

pytestmark = pytest.mark.filterwarnings("ignore::softforest.InputWarning")

N_ROWS = 600


def among(*words):
    return lambda level: np.array(words, object)[level * len(words) // N_ROWS]


def spelled(form):
    return lambda level: np.array([form(each) for each in level.tolist()], object)


def moments(start, step, form, zone=None):
    times = pd.date_range(start, periods=N_ROWS, freq=step, tz=zone)
    return lambda level: np.array(times.strftime(form), object)[level]


#: Each makes cells from levels below ``N_ROWS``, and has the kind that they must be read as.
COLUMNS = {
    "measurement": ("number", lambda level: level / 8 - 20),
    "count": ("number", lambda level: level // 40),
    "code for missing": ("number", lambda level: np.where(level % 9, level, -200)),
    "flag": ("boolean", lambda level: level > 200),
    "long id": ("text", lambda level: 2**62 + level // 50),
    "town": ("text", among("Köln", "a,b", 'say "hi"', "x y")),
    "rare words": ("text", spelled(lambda n: f"word {n if n < 30 else n % 3}x")),
    "postcode": ("text", among("00501", "02100", "10115")),
    "diagnosis": ("text", among("038.9", "250.01", "414.0")),
    "version": ("text", among("3.9", "3.1", "3.10", "3.11")),
    "drive": ("text", among("2wd", "4wd")),
    "doors": ("text", among("2", "3", "4", "5more")),
    "dollars": ("number", spelled(lambda n: f"${n * 7.25:,.2f}")),
    "euros": ("number", spelled(lambda n: f"{n / 4:.2f} €".replace(".", ","))),
    "time of day": ("number", spelled(lambda n: f"{n // 30:02}:{n % 60:02}")),
    "duration": ("number", spelled(lambda n: f"{n // 22}:{n % 60:02}:00")),
    "day first": ("datetime", moments("2024-01-01", "h", "%d/%m/%Y %H:%M")),
    "month first": ("datetime", moments("2024-01-01", "D", "%m/%d/%Y")),
    "short years": ("datetime", moments("1941-01-01", "40D", "%d/%m/%y")),
    "summer time": ("datetime", moments("2024-02-01", "5h", "%Y-%m-%dT%H:%M%z", "Europe/Berlin")),
    "one offset": ("datetime", moments("2024-01-01", "h", "%Y-%m-%d %H:%M%z", "America/Chicago")),
}


def draw_table(rng):
    """Return some columns. A sorted one has blocks that show little of how it is written."""
    X = pd.DataFrame()
    for name in rng.permutation(list(COLUMNS))[:12].tolist():
        level = rng.integers(0, N_ROWS, N_ROWS)
        X[name] = COLUMNS[name][1](np.sort(level) if rng.random() < 0.6 else level)
        if X[name].dtype.kind in "fO":
            X[name] = X[name].mask(np.arange(N_ROWS) < rng.choice([0, 5, 150]))
    return X


def small_forest():
    return SoftForestRegressor(1, max_depth=1, missing_values=-200, n_jobs=1, random_state=0)


def in_blocks(X, y, size, folder, monkeypatch):
    blocks = [Block(Source(X[at : at + size])) for at in range(0, N_ROWS, size)]
    settings = ReadingSettings.of(small_forest())
    schema = learn_schema(lambda summarise: merge(list(map(summarise, blocks))), settings)
    return without_rare_text(schema, np.empty((0, X.shape[1])), N_ROWS)


def by_the_command(write):
    def route(X, y, size, folder, monkeypatch):
        monkeypatch.setattr("softforest_cli.tables.cells._BLOCK_CELLS", size * (X.shape[1] + 1))
        write(X.assign(y=y), folder / "table")
        flags = [
            "-t",
            "y",
            "--gap",
            "-200",
            "--model",
            "forest",
            "--set",
            "n_estimators=1",
            "--set",
            "max_depth=1",
        ]
        line = ["fit", str(folder / "table"), "-o", str(folder / "model"), *flags]
        result = CliRunner().invoke(main, line, catch_exceptions=False)
        assert result.exit_code == 0, result.stderr
        return load(folder / "model").model_.schema

    return route


ROUTES = {
    "blocks": in_blocks,
    "csv": by_the_command(lambda table, path: table.to_csv(path, index=False)),
    "parquet": by_the_command(lambda table, path: table.to_parquet(path, index=False)),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("seed", range(6))
def test_the_same_cells_give_the_same_schema(seed, route, tmp_path, monkeypatch):
    rng = np.random.default_rng(seed)
    X, y = draw_table(rng), rng.normal(size=N_ROWS)
    local = small_forest().fit(X, y).model_.schema
    assert [column.kind for column in local.columns] == [COLUMNS[name][0] for name in X]
    other = ROUTES[route](X, y, int(rng.choice([7, 50, 130, 400])), tmp_path, monkeypatch)
    assert other.names == local.names
    for one, two in zip(local.columns, other.columns, strict=True):
        # A number that came typed has no decimal mark, though its text in a file does.
        is_spelled_by_us = route == "csv" and X[one.name].dtype.kind == "f"
        notation = replace(two.notation, style="") if is_spelled_by_us else two.notation
        assert (one.kind, one.notation) == (two.kind, notation), one.name
        assert (one.categories, one.ranks, one.role) == (two.categories, two.ranks, two.role)
        assert one.gap_share == pytest.approx(two.gap_share)
        np.testing.assert_allclose(one.frequencies, two.frequencies)
    np.testing.assert_array_equal(local.cells(X), other.cells(X))
