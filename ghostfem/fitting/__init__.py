"""Fits a case's numbers to measured files."""
