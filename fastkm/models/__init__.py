"""Models, their fits, and their lazy runs."""
