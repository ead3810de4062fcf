"""Delimited text: CSV and TSV, and the parsing that devices' text exports share with them."""
