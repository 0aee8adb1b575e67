"""From a table and a formula to arrays, and how later tables get the same meaning."""
