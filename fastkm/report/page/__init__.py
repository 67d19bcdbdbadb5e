"""What every report is made of: a folder, a page, figures, tables and wording."""
