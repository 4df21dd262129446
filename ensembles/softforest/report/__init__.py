"""A fitted estimator on one self-contained HTML page."""

from prtree.base.extras import needs_extra

with needs_extra("plot"):
    from softforest.report.page import render_report

__all__ = ["render_report"]
