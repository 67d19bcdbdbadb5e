"""The parts of every report: a folder, a page, figures, tables and wording."""
