"""The report, one self-contained HTML page, and the plots in it."""
