"""Tables and study files in; results and the report out."""
