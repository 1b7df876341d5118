"""Read recorded data into a table with one row for each cycle.

The data passes through four stages:

1. Parse. `files` yields rows, `columns` matches their headers to the model's names, and `cells`
   turns the rows into arrays. `lab` does so for curves that each have an axis of their own.
2. Clean. `sources` builds one `Signal` for each name. It takes the times from `time_axis`, converts
   the `units`, and drops readings of bad `quality`. `row_meaning` says whether a row is a whole
   cycle or a sample within one.
3. Form cycles. If each row is a cycle, `joining` lines the signals up. Otherwise `segmentation`
   cuts the time axis into cycles, by the plant's `counter` if there is one, and `reduction`
   computes each output from its samples.
4. Present. `reader` has `read_data`, and `description` has `describe_data`.

Whatever is ambiguous raises a `DataError` that names the row and the option that would settle it.
"""
