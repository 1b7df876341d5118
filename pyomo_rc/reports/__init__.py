"""Write a result as a report for a colleague: one HTML page, or an Excel workbook.

`contents` and `fit_sections` put a result's tables and figures in a `Document`. `export` adds the
options and versions that `provenance` recorded when the job ran, and has `web_page` or `workbook`
render it. This package lies below the result classes, so `protocols` describes what it reads.
"""
