"""Compares two sides, such as control and treated cells, with the donor or replicate as the unit of every test.

`design` says which cells form a unit and how the units are compared. `sums` adds up their counts, and `genes` tests
those sums. `tests` has the tests of everything else.
"""
