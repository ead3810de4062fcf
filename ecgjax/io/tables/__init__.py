"""Delimited text: CSV, TSV, and what the text exports of devices share with them."""
