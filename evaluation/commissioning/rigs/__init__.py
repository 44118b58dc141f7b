"""Drive a live plant (a rig): its description, its sample clock, its interlocks and its shutdown.

It may import `logs` and `loading`, and fits no model.
"""
