"""The members of results that draw plots and fill tables."""


class FitReports:
    """For `QuantRegResults`."""


class ProcessReports:
    """For `QuantileProcess`."""
