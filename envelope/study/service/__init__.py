"""Random loads and inputs in study files, and the report of their reliability."""
