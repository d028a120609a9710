"""What a log shows without a model of demand: its servers, posted prices, service times and gaps."""
