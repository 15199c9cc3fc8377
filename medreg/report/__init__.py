"""Summaries, tables and plots, drawn from plain numbers and names."""
