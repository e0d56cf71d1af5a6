"""Turn a table into checked counts.

`counting.read_log` takes a log through these modules in turn:

1. `tables` reads it, by `csv_and_workbooks` or `datasets`, and `headings` finds its columns.
2. `reader` turns the columns into arrays, by `cells` and `clocks`.
3. `episodes` cuts the rows into episodes, once `ordering` has sorted them.
4. `checks` and `unused_columns` look for what would make a bound wrong, and report `findings`.
5. `counting` gives out the counts, and `history` the steps in the order of time.
"""
