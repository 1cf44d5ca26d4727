"""From a table to the rows that are clustered. First and new rows take the same way."""
