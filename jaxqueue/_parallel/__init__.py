"""Sharing jobs among cores, devices and machines. Nothing here knows about queues."""
