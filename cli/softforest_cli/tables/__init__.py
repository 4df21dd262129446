"""From the files that people have to typed columns.

Every format first becomes blocks of text cells (``files``), which ``prtree.table`` reads.
``training`` learns each column's kind; ``scoring`` takes the kinds from a model.
"""
