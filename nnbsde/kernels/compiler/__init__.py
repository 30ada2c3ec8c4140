"""Turns the functions in `source/` into machine code, with llvmlite."""
