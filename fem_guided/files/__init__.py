"""Results on disk: saved to be loaded again, and as time series for ParaView."""
