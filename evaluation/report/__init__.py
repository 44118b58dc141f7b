"""The style, templates and figures that the HTML pages and plots share.

It imports neither `benchmark` nor `commissioning`.
"""
