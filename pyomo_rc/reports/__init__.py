"""Reports of results for a colleague: a page or a workbook."""
