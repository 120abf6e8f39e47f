"""Models in which strength is a radius along each ray from a safe origin."""
