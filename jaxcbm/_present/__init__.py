"""Results in words, numbers and pictures. A result is described once, in a `Description`."""
