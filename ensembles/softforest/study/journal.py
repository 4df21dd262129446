"""The scores so far, on disk, so that an interrupted study resumes."""

import json
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from softforest.study.fitting import FoldScore
from softforest.study.protocol import Configuration


class Key(NamedTuple):
    """One fit. A changed table has another fingerprint, so its old scores are never used."""

    fingerprint: str
    fold: int
    method: Configuration | None  # None is the baseline


class Journal:
    """A file with one line of JSON for each finished fit."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.scores: dict[Key, FoldScore] = {}
        path.touch()
        for line in path.read_bytes().splitlines():
            with suppress(ValueError, TypeError):  # A line cut short by a kill is fitted again.
                (fingerprint, fold, method), score = json.loads(line)
                key = Key(fingerprint, fold, method and Configuration(*method))
                self.scores[key] = FoldScore(*score)

    def record(self, scores: dict[Key, FoldScore]) -> None:
        """Add some scores."""
        with self._path.open("a", encoding="utf-8") as file:
            # The newline comes first, to end any line that was cut short.
            file.write("".join("\n" + json.dumps(entry) for entry in scores.items()))
        self.scores.update(scores)
