"""Laboratory scanners, one module a maker."""
