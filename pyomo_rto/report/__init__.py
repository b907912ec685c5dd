"""A page that shows operators what a loop did, and why."""

from pyomo_rto.report.page import Report

__all__ = ["Report"]
