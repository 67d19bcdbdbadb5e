"""Telling a turbine's normal operation from stops, curtailment and underperformance."""
