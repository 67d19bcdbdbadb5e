"""The driver, which takes any source through any reducer, and what it needs to do so."""
