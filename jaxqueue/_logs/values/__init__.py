"""From the text of cells to numbers, durations, dates and clock times."""
