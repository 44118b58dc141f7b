"""What users type or point to: settings, agents by name or file, and scenario files."""
