"""Tapering an observation's influence with distance."""
