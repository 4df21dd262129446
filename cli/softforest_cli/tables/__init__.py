"""Finding the table in a file, and saying where in the file a cell is.

Every format becomes blocks of Arrow columns, and ``prtree.table`` decides what their cells mean.
"""
