"""The periodic state of a queue with a timetable, from Takács's forward equation."""
