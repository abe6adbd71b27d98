"""Compiling, caching and loading the machine code of kernels."""
