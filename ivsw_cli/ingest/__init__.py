"""Read files into a Trial, in three stages.

`formats` turns bytes into a table, `columns` turns a table into typed values, and `layouts` turns those into a Trial.
"""
