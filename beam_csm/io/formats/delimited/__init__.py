"""Delimited text, that is, CSV and TSV."""
