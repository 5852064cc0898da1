"""Comparing groups of specimens: the statistics, the figure and the report."""
