"""The search for the periods of a day or a week in which the arrival rate differs."""
