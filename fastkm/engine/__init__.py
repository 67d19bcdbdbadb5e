"""Taking a source of rows through a reducer, on any backend, resumably or on a cluster."""
