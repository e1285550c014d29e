"""Scans: a module for each format, and `opening`, which chooses among them."""
