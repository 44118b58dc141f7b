"""Readers for text logs: CSV and its variants, serial terminals, Klipper, and our own logs.

It may import the cell and time-stamp parsers of `formats`.
"""
