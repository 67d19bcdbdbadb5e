"""The engine, which takes a source of rows through a reducer: on any backend, or on a cluster."""
