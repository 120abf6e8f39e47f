"""A study's [stress]: the stress that the loads cause, by calculation."""
