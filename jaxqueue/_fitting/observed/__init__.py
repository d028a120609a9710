"""What a log shows without a model of demand: its servers, prices, service times and gaps, and whether
shifts or bookings put it outside the model.
"""
