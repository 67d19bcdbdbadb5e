"""The risk in the production of a turbine or a park."""
