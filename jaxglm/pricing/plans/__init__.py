"""Rating plans: their tables, files and SQL."""
