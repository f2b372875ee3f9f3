"""Integers beside poles and open regions, where no one search can take an instance whole."""
