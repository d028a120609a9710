"""From a table whose columns are known to its customers: who was served, when, and who gave up."""
