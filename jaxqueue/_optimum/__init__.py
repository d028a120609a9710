"""The best price and the best number of servers: exact where the solver applies, else simulated."""
