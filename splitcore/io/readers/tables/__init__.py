"""Tabular formats, in text files or workbooks.

The entry point is `table_selection`, which selects the table and its reader.

Table detection: `workbook` (with `number_formats`) and `table_splitter` split a file into tables,
`sheet` parses their rows, and `totals` detects summary rows.

Lists: `csv_lists` with a header (using `columns` and `netbox`), and `edgelist` without one.

Matrices: `matrix` for traffic, and `adjacency` for capacities.

Time series with one step per line: `wide_series` with a header, and `flat_series` without.
"""
