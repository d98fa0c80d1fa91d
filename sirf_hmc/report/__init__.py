"""Figures, tables and the HTML page."""

from sirf_hmc.analysis.spreadsheet import write_csv
from sirf_hmc.report.page import write_report
from sirf_hmc.report.text import comparison_text, table_text
from sirf_hmc.workflow.additions import add_regions
from sirf_hmc.workflow.results import write_tables

__all__ = ["add_regions", "comparison_text", "table_text", "write_csv", "write_report", "write_tables"]
