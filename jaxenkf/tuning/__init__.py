"""Fitting a model's or a filter's parameters: losses, searches and standard errors."""
