"""Rates of the US Utility Rate Database, as plant-file text."""
