"""A formula's fit as one expression of SQL, which means the same in DuckDB and in SQLite."""
