"""The comparison of a turbine's performance in two periods."""
