"""From a file or a data frame to a `LogTable` of cells. Nothing here reads what the cells mean."""
