"""From a log to a model of its queue, and from that to a price."""
