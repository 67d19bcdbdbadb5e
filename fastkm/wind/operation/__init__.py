"""The classification of rows into normal operation, stops, curtailment and underperformance."""
