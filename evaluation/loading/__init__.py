"""What users type or point to: settings, agents by name or file, and TOML files.

Of `evaluation`, it imports only `text`.
"""
