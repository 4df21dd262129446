"""The study of Prass, Neimaier and Pumi, on any tables."""

from softforest.study.protocol import CONFIGURATIONS, Configuration
from softforest.study.results import FoldResult, Study
from softforest.study.running import run_study

__all__ = ["CONFIGURATIONS", "Configuration", "FoldResult", "Study", "run_study"]
