"""The kernel for a queue with a timetable: a loop over the periods of whole cycles."""
