"""Fits as users read them: pandas objects, predictions and summaries."""
