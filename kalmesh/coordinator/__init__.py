"""Compiles a scenario into gain tables, runs them and keeps the record."""
