"""The report: one page of answers and figures."""
