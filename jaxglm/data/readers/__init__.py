"""Files as columns: text, workbooks, and the typed formats of Arrow and SAS."""
