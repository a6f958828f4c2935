"""A plan as an Excel workbook: a cover, a quote sheet, and a sheet for each table."""
