"""The plain record of a fit, the functions of that record, and its saved form."""
