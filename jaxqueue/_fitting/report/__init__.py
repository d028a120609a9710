"""What the user gets: the `Fit`, its verdict, its warnings and its figure."""
