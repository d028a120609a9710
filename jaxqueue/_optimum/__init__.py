"""The best price and the best number of servers: exact where the solver applies, and otherwise simulated.

Start at `best_price.py`. Every search for a price goes through its `best_price`, which picks the method.
"""
