"""Inputs as a `Series`. A format's library is imported only when its files turn up."""
