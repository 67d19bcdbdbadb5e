"""The report of a risk assessment."""
