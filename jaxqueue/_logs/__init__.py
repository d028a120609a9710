"""Reading the log of a real queue, from any table with a row for each customer, into a `Log`.

Start at `read.py`, which takes these steps in turn:

1. `formats` loads a file or a data frame as a `LogTable` of cells.
2. `columns` gives each column its role, such as "arrival", from its name (`names`) and its cells (`values`).
3. `customers` selects those who were served, and reads their times and those of the ones who gave up.
4. `derived` warns of anomalies. It also rebuilds the waits and finds the closures, for `fit` and `advise`.

A log that could be read in two ways is refused, with a message that names the option that settles it.
"""
