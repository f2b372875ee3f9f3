"""Sweeps of any length: instances are made, solved and written one chunk at a time."""
