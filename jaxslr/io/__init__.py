"""Users' files, as people save them, and the files of results.

A table is read in three stages. The reader of its format gives a `Sheet`. Then `sheet.py` finds what the columns
mean, and `survey.py` settles what takes all the rows to tell. `table.py` does this for a table of scenarios, and
`labelled.py` for a model's data. `output.py` lays out the results and writes them.
"""
