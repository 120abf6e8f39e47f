"""The three envelopes and the ray search that they share."""
