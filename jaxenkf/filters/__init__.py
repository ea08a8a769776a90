"""Analyses, model noise, inflation, localization, and the scan that drives them."""
