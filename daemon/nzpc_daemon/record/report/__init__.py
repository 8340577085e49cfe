"""One HTML file about a record. Needs the `plot` extra."""
