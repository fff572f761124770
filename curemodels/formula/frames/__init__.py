"""Frames and columns as people have them.

`table` finds a column in whatever the user passed, and `alignment` matches the rows of several
inputs. `cleaning` decides what a column holds, with `numerals` for numbers written as text and
`labels` for categories. `readings` records that decision, so that new data is read in the same way.
Nothing here knows about formulas or survival.
"""
