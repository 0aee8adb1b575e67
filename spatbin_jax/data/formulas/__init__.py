"""Parsing a formula, and evaluating it on a table's columns without running any of it as code."""
