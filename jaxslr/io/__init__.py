"""Users' files, as people save them. `table.py` is the way in for a table of scenarios."""
