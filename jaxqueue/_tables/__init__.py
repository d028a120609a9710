"""Tables of a joining function's integral, built on the host, and the choice among them."""
