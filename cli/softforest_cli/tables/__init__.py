"""From the files that people have to typed columns.

Every format first becomes blocks of text cells (``files``), so that one set of rules reads them
all. ``training`` then learns each column's kind; ``scoring`` takes the kinds from a model.
"""
