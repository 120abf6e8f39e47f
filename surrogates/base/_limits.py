"""How much one call may ask for. More is a slip, and would exhaust the memory or never end."""

MAX_LOADS = 30
MAX_COUNT = 100_000_000  # of specimens, campaigns, fleets, resamples or anything else that is drawn
MAX_DRAWS = 10_000_000_000  # a sample's size times the number of samples
MAX_WORKERS = 10_000
