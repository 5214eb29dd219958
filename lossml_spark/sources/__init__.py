"""Reading users' files and tables, and setting aside the rows that cannot be used."""
