"""Readers for text logs: CSV and its variants, serial terminals, Klipper, and rig logs.

It may import the cell and time-stamp parsers of `formats`.
"""
