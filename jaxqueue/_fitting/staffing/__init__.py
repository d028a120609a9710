"""What even a log with one price, or none, can tell: who is lost, and what other staffing would change."""
