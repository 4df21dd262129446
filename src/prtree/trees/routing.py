"""The rule by which every split of a model shares a row between its sides."""

from dataclasses import dataclass

from prtree.trees.kernels import CdfTable, cdf_table


@dataclass(frozen=True)
class Routing:
    """The kernel, and what a missing value elsewhere in the row does to a split.

    The defaults are those of the tuned ensembles.
    """

    kernel: str = "gaussian"
    kernel_param: float = 1.0
    fill_type: int = 2
    missing_scope: str = "path"

    @property
    def table(self) -> CdfTable:
        """The kernel's CDF."""
        return cdf_table(self.kernel, self.kernel_param)
