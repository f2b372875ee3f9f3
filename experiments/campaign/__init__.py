"""Varied instances, each in many disguises, checked against closed forms and SCIP."""
