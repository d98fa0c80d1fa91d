"""Figures, tables and the HTML page."""

from sirf_hmc.report.page import write_report
from sirf_hmc.report.tables import add_regions, write_csv, write_tables
from sirf_hmc.report.text import comparison_text, table_text

__all__ = ["add_regions", "comparison_text", "table_text", "write_csv", "write_report", "write_tables"]
