"""Compiling programs, and keeping them from one process to the next."""
