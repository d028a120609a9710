"""`advise`: replaying a learner over a real log, to say what to charge next."""
