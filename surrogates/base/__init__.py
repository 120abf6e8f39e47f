"""What every model shares, one of each. ``envelope`` imports only this and the public names."""
